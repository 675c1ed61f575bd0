"""Opening media with PyAV, the same way in each of its supported versions."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import av
from av.container import InputContainer

# Before version 19, a tag that is not UTF-8 stops a file from opening. From then on there is no such argument.
_LENIENT: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}


def open_url(url: str, options: dict[str, str], timeout: tuple[float, float] | None = None) -> InputContainer:
    return av.open(url, "r", options=options, timeout=timeout, **_LENIENT)


def open_file(path: Path) -> InputContainer:
    """`file:` keeps a colon in a name from being read as a protocol, and a playlist must not reach the network."""
    return open_url(f"file:{path}", {"protocol_whitelist": "file"})
