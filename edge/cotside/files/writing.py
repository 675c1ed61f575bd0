"""Writing a file so that an interruption leaves the old one whole."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

from cotside.errors import InputError


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Before the work is done, and not after: can `path` be written, and would that destroy an input?"""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written; name a file in a folder that exists and is writable")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{path} is also an input, and would be overwritten; choose another name")


def write_atomically(path: Path, content: str | bytes) -> None:
    """An existing file's owner and permissions are kept."""
    path = path.resolve()
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            if path.exists():
                old = path.stat()
                partial.chmod(old.st_mode)
                if os.geteuid() == 0:
                    os.chown(partial, old.st_uid, old.st_gid)
            file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
