"""Raised alarms, kept across a crash, so that a restart does not announce that all is well."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path

from cotside.stay.alarms import PRIORITIES

FORMAT_VERSION = 1


def recall(path: Path) -> dict[str, str | None]:
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        content = json.loads(path.read_bytes())
        if content["format"] == FORMAT_VERSION:
            return {kind: str(since) for kind, since in content["active"].items() if kind in PRIORITIES}
    return {}


def remember(path: Path, active: dict[str, str | None]) -> None:
    """Without a sync, and giving up quietly: the disk must not hold up an alarm."""
    with suppress(OSError):
        if active:
            path.with_suffix(".partial").write_text(json.dumps({"format": FORMAT_VERSION, "active": active}))
            path.with_suffix(".partial").replace(path)
        else:
            path.unlink(missing_ok=True)
