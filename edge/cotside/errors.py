"""Failures that a user can act on. The command line prints them as one line."""


class CotsideError(Exception):
    """Something failed; the message gives the cause and the remedy."""

    exit_code = 1


class InputError(CotsideError, ValueError):
    """A file, setting or argument is wrong."""

    exit_code = 2
