"""Text files as people save them: any byte-order mark, UTF-16 without one, or a Windows code page."""

from __future__ import annotations

import codecs
from pathlib import Path

from cotside.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


def require_file(path: Path) -> int:
    """The size of a file that exists, can be read and is not empty."""
    try:
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}; check the path")
        with path.open("rb") as file:
            size = file.seek(0, 2)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path and its permissions") from error
    if size == 0:
        raise InputError(f"{path} is empty; copy or record it again")
    return size


def read_text(path: Path, limit_mb: int, *, any_code_page: bool = False) -> str:
    """The file's text with Unix line ends.

    A code page cannot be told from the bytes. Allow one only where letters outside ASCII do not matter.
    """
    if require_file(path) > limit_mb << 20:
        raise InputError(f"{path} is over the limit of {limit_mb} MB; split it")
    raw = path.read_bytes()
    encoding = next((name for mark, name in MARKS if raw.startswith(mark)), None)
    if encoding is None:
        even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
        encoding = "utf-8" if max(even, odd) * 4 < len(raw[:400]) else "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not any_code_page:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}, is not {encoding.upper()} text; save the file as UTF-8") from error
        text = raw.decode("cp1252", "replace")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file; check that it is the right file")
    return text.replace("\r\n", "\n").replace("\r", "\n")
