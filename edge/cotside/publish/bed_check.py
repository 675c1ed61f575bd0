"""Whether another box has this bed, for `cotside doctor`, which must evict nobody and may run beside the service."""

from __future__ import annotations

import json
import math
import time
from contextlib import closing, suppress
from pathlib import Path

from cotside.errors import CotsideError
from cotside.publish.claim import LISTEN_S, BedInUseError, Listener, bed_key
from cotside.publish.login import Login
from cotside.settings import Settings
from cotside.settings.address import topic_prefix

FORMAT_VERSION = 1


def _note_file(settings: Settings, prefix: str) -> Path:
    return settings.state_folder() / f"bed-{bed_key(prefix)}.json"


def leave_note(settings: Settings, prefix: str, boot: str | None, refused: bool) -> None:
    """The service notes which readings on the broker are its own, and whether it was refused the bed."""
    with suppress(OSError):
        settings.state_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        _note_file(settings, prefix).write_text(
            json.dumps({"format": FORMAT_VERSION, "boot": boot, "refused": refused})
        )


def _read_note(path: Path) -> tuple[str | None, bool]:
    try:
        note = json.loads(path.read_bytes())
        if note["format"] == FORMAT_VERSION:
            return note["boot"], note["refused"]
    except PermissionError as error:
        raise CotsideError(
            f"{path} cannot be read, so this box's readings cannot be told from another's; run as the service's user"
        ) from error
    except (OSError, ValueError, KeyError, TypeError):
        pass  # The service has not run here yet.
    return None, False


def check_bed(settings: Settings) -> str:
    """What was found. Raises `BedInUseError` if another box is publishing as this bed."""
    prefix = topic_prefix(settings.require("ward"), settings.require("bed"))
    boot, refused = _read_note(_note_file(settings, prefix))
    with closing(Listener(Login.of(settings), prefix, boot)) as listener:
        can_read = listener.announce("asking")
        if can_read and listener.status not in (None, "stopped"):
            time.sleep(LISTEN_S)
            can_read = listener.announce("asking")  # The silence could have been a dead line's.
        if listener.other_box_s > -math.inf or (refused and not can_read):
            raise BedInUseError(prefix)
    if can_read:
        return "no other box is publishing as this bed"
    return "this login cannot listen to its bed, but the service has not been refused it"
