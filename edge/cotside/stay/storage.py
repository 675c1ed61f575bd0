"""A stay on disk, so that a restart neither changes its id nor, after a crash, announces that all is well."""

from __future__ import annotations

import logging
import secrets
import threading
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, Field, ValidationError

from cotside.files.writing import write_atomically
from cotside.stay.alarms import Alarms, Ending, Limits
from cotside.stay.stay import Stay

log = logging.getLogger(__name__)

RETRY_S = 5.0
CLOSE_WITHIN_S = 3.0


class _AlarmsFile(BaseModel):
    """`alarms-*.json`, which boxes wrote before they had stays."""

    format: Literal[1]
    active: dict[str, str | None]


class _StayFile(BaseModel):
    format: Literal[1]
    stay: Annotated[str, Field(pattern=r"^[0-9a-f]{1,64}$")]
    active: dict[str, str | None]
    ended: list[Ending]


Content = TypeVar("Content", _AlarmsFile, _StayFile)


class StayStorage:
    """Call `load` once, and then `save` at each change. Writing is on a thread of its own, so no alarm waits for it."""

    def __init__(self, folder: Path, bed_key: str) -> None:
        self._path, self._alarms_path = folder / f"stay-{bed_key}.json", folder / f"alarms-{bed_key}.json"
        self._latest: str | None = None
        self._written: str | None = None
        self._fault: str | None = None
        self._wake, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="stay", daemon=True)
        self._thread.start()

    def load(self, age: str | None, limits: Limits) -> Stay:
        """The bed's stay, or a new one if it has none."""
        kept = _read(self._path, _StayFile) or _StayFile(format=1, stay=secrets.token_hex(8), active={}, ended=[])
        older = _read(self._alarms_path, _AlarmsFile)
        stay = Stay(kept.stay, age, Alarms(limits, kept.active | (older.active if older else {}), kept.ended))
        self.save(stay)
        return stay

    def save(self, stay: Stay) -> None:
        ended = list(stay.alarms.ended.values())
        self._latest = _StayFile(format=1, stay=stay.id, active=stay.alarms.active, ended=ended).model_dump_json()
        self._wake.set()

    def close(self) -> None:
        self._closing.set()
        self._wake.set()
        self._thread.join(CLOSE_WITHIN_S)
        if self._thread.is_alive():
            log.warning("warning: the disk is too slow, so %s may be out of date", self._path)

    def _run(self) -> None:
        closing = False
        while not closing:
            self._wake.wait(RETRY_S if self._fault else None)
            self._wake.clear()
            closing = self._closing.is_set()
            if (latest := self._latest) and latest != self._written:
                self._write(latest)

    def _write(self, content: str) -> None:
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically(self._path, content)
            self._alarms_path.unlink(missing_ok=True)  # Only now are its alarms safe.
        except OSError as error:
            if error.strerror != self._fault:
                log.warning(
                    "warning: %s cannot be written (%s); alarms carry on, but a restart would lose them and the stay",
                    self._path, error.strerror,
                )  # fmt: skip
            self._fault = error.strerror
        else:
            self._written, self._fault = content, None


def _read(path: Path, model: type[Content]) -> Content | None:
    """A file that cannot be used is set aside, and not overwritten."""
    try:
        return model.model_validate_json(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValidationError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is damaged, or from a newer cotside"
    log.warning("warning: %s cannot be read (%s); any alarms in it are lost, so check the patient", path, cause)
    with suppress(OSError):
        path.replace(f"{path}.unread")
    return None
