"""Whose recording a file is, and which patients are kept for validation."""

from __future__ import annotations

import hashlib
import logging
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol, TypeVar

from cotside.errors import InputError
from cotside.files.tables import read_records

log = logging.getLogger(__name__)

LIST = "patients.csv"
HELD_OUT_SHARE = 0.2
# Folders with these names are part of a data set's layout, and do not name a patient.
NOT_PATIENTS = {"images", "labels", "videos", "train", "val", "valid", "validation", "test"}
PURE_SESSION = re.compile(r"(\d\d)-\d\d")  # The PURE data set names a folder SUBJECT-SESSION.


class _PatientFile(Protocol):
    @property
    def path(self) -> Path: ...
    @property
    def patient(self) -> str: ...


Item = TypeVar("Item", bound=_PatientFile)


class Patients:
    """Names a file's patient from `patients.csv`, or else its subfolder, or else its name up to the first number."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._warned = folder, False
        self._listed: dict[str, str] | None = None
        if (folder / LIST).exists():
            self._listed = {}
            for line, record in read_records(folder / LIST, ("file", "patient")):
                name, patient = _normalized(record["file"]), _normalized(record["patient"])
                if self._listed.setdefault(name, patient) != patient:
                    raise InputError(f"{folder / LIST}, line {line}, gives {name} a second patient; keep one")

    def of(self, path: Path) -> str:
        inside = path.relative_to(self._folder)
        if self._listed is not None:
            for form in (inside, inside.with_suffix(""), Path(inside.name), Path(inside.stem), *inside.parents):
                if patient := self._listed.get(_normalized(form.as_posix())):
                    return patient
            raise InputError(f"{path} is not in {self._folder / LIST}; add a row for it")
        if folder := next((part for part in inside.parent.parts if part.lower() not in NOT_PATIENTS), None):
            return session[1] if (session := PURE_SESSION.fullmatch(folder)) else _normalized(folder)
        patient = _normalized(start[0] if (start := re.match(r"\D*\d+", path.stem)) else path.stem)
        if not self._warned:
            self._warned = True
            log.warning(
                "warning: patients in %s are told apart by file name (%s is patient %r). If one has several "
                "names, add a %s with the columns file and patient",
                *(self._folder, path.name, patient, LIST),
            )
        return patient


def _normalized(name: str) -> str:
    """One patient typed in two ways must not fall on both sides of the split."""
    return unicodedata.normalize("NFKC", name).casefold().replace("\\", "/").removeprefix("./").rstrip("/")


def digest(patient: str) -> str:
    """What a checkpoint keeps of a patient. A short name can be guessed from it."""
    return hashlib.sha256(patient.encode(errors="replace")).hexdigest()[:12]


def split(items: Sequence[Item], trained_on: set[str]) -> tuple[list[Item], list[Item]]:
    """Hold out a fifth of the patients, chosen by a hash of the name. Those never trained on are chosen first."""
    patients = sorted({item.patient for item in items}, key=lambda name: (digest(name) in trained_on, digest(name)))
    if len(patients) < 2:
        raise InputError(
            f"all the data is of one patient ({patients[0]!r}), and validation needs another; "
            f"add one, or tell them apart in a {LIST}"
        )
    unseen = sum(digest(name) not in trained_on for name in patients)
    held_out = patients[: min(max(1, round(HELD_OUT_SHARE * len(patients))), unseen or len(patients))]
    log.info("training on %d patients, validating on %s", len(patients) - len(held_out), ", ".join(held_out))
    if not unseen:
        log.warning("warning: the weights of --init were trained on all these patients, so validation will flatter")
    return [i for i in items if i.patient not in held_out], [i for i in items if i.patient in held_out]
