"""Finding recordings and their references, in cotside's own layout and in those of UBFC-rPPG and PURE."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from cotside.cameras import TRACE_SUFFIXES, open_recording
from cotside.cameras.folder import PICTURE_SUFFIXES
from cotside.cameras.frame import Source
from cotside.errors import InputError
from cotside.files.tables import read_records
from cotside.files.text import read_text
from cotside_calibration.evaluation.references import Reference, from_samples, read_reference

log = logging.getLogger(__name__)

VIDEO_SUFFIXES = (".mp4", ".mkv", ".avi", ".mov", ".webm", ".m4v", ".ts")
REFERENCE = ".reference.csv"


@dataclass(frozen=True)
class Case:
    name: str
    open: Callable[[], Source]
    reference: Reference | None  # None where there is no pulse at all, so that any rate is false.
    groups: dict[str, str] = field(default_factory=dict)


def find_cases(paths: Sequence[Path], reference: Path | None = None, fps: float | None = None) -> list[Case]:
    """Every recording under `paths`. All are opened once, so that a bad one is named before any work is done."""
    if reference is not None and len(paths) != 1:
        raise InputError(f"--reference goes with one recording; for several, put NAME{REFERENCE} beside each")
    cases = []
    for path in paths:
        if path.is_dir() and reference is None and not _is_frames(path):
            found = [open_case(file, fps=fps) for file in recordings_in(path)]
        else:
            found = [open_case(path, reference, fps)]
        if not found:
            raise InputError(f"{path} holds no recordings; see docs/evaluation.md for the layouts")
        cases += found
    return list({case.name: case for case in cases}.values())


def with_groups(cases: list[Case], path: Path) -> list[Case]:
    """Attach subgroups from a CSV whose `file` column names a recording, or the end of its path."""
    grouped = {case.name: case for case in cases}
    for line, record in read_records(path, ("file",)):
        name = record.pop("file").replace("\\", "/")
        matches = [case for case in cases if any(f"/{form}".endswith(f"/{name}") for form in _forms(case.name))]
        if len(matches) != 1:
            raise InputError(
                f"{path}, line {line}: {name!r} matches {len(matches)} of the recordings; name exactly one"
            )
        grouped[matches[0].name] = replace(
            matches[0], groups={key: value for key, value in record.items() if key and value}
        )
    return list(grouped.values())


def _forms(name: str) -> tuple[str, ...]:
    path = Path(name)
    return (path.as_posix(), path.with_suffix("").as_posix(), *([path.parent.as_posix()] if path.stem == "vid" else []))


def recordings_in(folder: Path) -> Iterator[Path]:
    """Videos, PURE sessions, and the traces and folders of frames that have a reference."""
    for path in sorted(folder.rglob("*")):
        suffix = path.suffix.lower()
        if path.name.startswith(".") or path.name.endswith(REFERENCE):
            continue
        is_trace = suffix in TRACE_SUFFIXES and path.with_suffix(REFERENCE).exists()
        if is_trace or suffix in VIDEO_SUFFIXES or _pure_images(path) or _is_frames(path):
            yield path


def _reference_beside(path: Path) -> Path:
    """A dot in a folder's name is no suffix."""
    return Path(os.path.abspath(path) + REFERENCE) if path.is_dir() else path.with_suffix(REFERENCE)


def _is_frames(path: Path) -> bool:
    """A folder may share its name with a video beside it, whose reference that is."""
    has_reference = path.is_dir() and _reference_beside(path).exists()
    return has_reference and any(file.suffix.lower() in PICTURE_SUFFIXES for file in path.rglob("*"))


def open_frames(path: Path) -> Source:
    return open_recording(images[0][1].parent if (images := _pure_images(path)) else path)


def open_case(path: Path, given: Path | None = None, fps: float | None = None) -> Case:
    if images := _pure_images(path):
        return _pure(path, images, fps)
    with open_recording(path, fps) as source:
        start_s = source.start_s
        if source.fps:
            log.info("%s is read at %.4g frames a second", path, source.fps)
    beside = (_reference_beside(path), path.parent / "ground_truth.txt", path.parent / "gtdump.xmp")
    found = given or next((file for file in beside if file.exists()), None)
    if found is None:
        raise InputError(f"{path} has no reference; put {beside[0].name} beside it")
    reference = _ubfc(found) if found.name in ("ground_truth.txt", "gtdump.xmp") else read_reference(found, start_s)
    return Case(str(path), partial(open_recording, path, fps), reference)


def _ubfc(path: Path) -> Reference:
    """Its second set has three lines (PPG, rate, seconds); its first has rows of milliseconds, rate, SpO2 and PPG."""
    text = read_text(path, limit_mb=64)
    try:
        table = np.array([line.replace(",", " ").split() for line in text.split("\n") if line.strip()], float)
        t_s, ppg = (table[:, 0] / 1000, table[:, 3]) if path.suffix == ".xmp" else (table[2], table[0])
    except (ValueError, IndexError) as error:
        raise InputError(f"{path} is not a UBFC-rPPG reference; copy it again") from error
    t_s, first = np.unique(t_s, return_index=True)
    return from_samples("ppg", t_s, ppg[first], path)


def _pure_images(path: Path) -> list[tuple[int, Path]]:
    if path.suffix.lower() != ".json":
        return []
    files = [*path.with_suffix("").glob("Image*.png")] or [*path.parent.glob("Image*.png")]
    return sorted((int(file.stem[5:]), file) for file in files if file.stem[5:].isdigit())


def _pure(path: Path, images: list[tuple[int, Path]], fps: float | None) -> Case:
    text = read_text(path, limit_mb=64)
    try:
        samples = {
            (int(s["Timestamp"]) - images[0][0]) / 1e9: float(s["Value"]["waveform"])
            for s in json.loads(text)["/FullPackage"]
        }
        t_s, ppg = np.array(sorted(samples.items())).T
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a PURE reference; copy it again") from error
    frames = partial(open_recording, images[0][1].parent, fps)
    return Case(str(path.with_suffix("")), frames, from_samples("ppg", t_s, ppg, path))
