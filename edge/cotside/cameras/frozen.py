"""Changing the frozen values that are passed on with every frame."""

from __future__ import annotations

from typing import TypeVar

T = TypeVar("T")


def altered(value: T, **changes: object) -> T:
    """Like `dataclasses.replace`, and several times quicker, since it neither reads each field nor calls `__init__`."""
    copy = object.__new__(type(value))
    vars(copy).update(vars(value), **changes)
    return copy
