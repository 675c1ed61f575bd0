"""The user's stills and videos, as shots for the detector."""

from __future__ import annotations

import logging
import re
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from cotside.cameras.frame import Frame
from cotside.cameras.still import read_still
from cotside.cameras.video import VideoFile
from cotside.errors import InputError
from cotside.locate.face_crop import CHECK_EVERY_S
from cotside_calibration.evaluation.cases import VIDEO_SUFFIXES
from cotside_calibration.phantom.stills import Still
from cotside_training.data.folders import Faults, read_all
from cotside_training.data.patients import Patients
from cotside_training.data.yolo import Label, class_names, read_label
from cotside_training.team import Team

log = logging.getLogger(__name__)

PICTURE_SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff")
DEPTH = ".depth.png"
UNLABELLED_EVERY_S = 10.0
FRAME_LABEL = re.compile(r"(.+)_(\d+)")

Labels = dict[int, tuple[Path, Label]]  # By frame, counted from 1.


@dataclass(frozen=True)
class Shot:
    """A picture, after those that the detector would have seen just before it."""

    path: Path  # The user's file.
    patient: str
    pictures: tuple[Path, ...]
    label: Label | None
    thorax_labelled: bool = True

    def stills(self) -> list[Still]:
        """Oldest first. Only the last has boxes."""
        stills = [Still(*_read(path), None, None) for path in self.pictures]
        if self.label is not None:
            stills[-1].face, stills[-1].thorax = self.label.boxes(*stills[-1].colour.shape[1::-1])
            stills[-1].thorax_labelled = self.thorax_labelled or stills[-1].face is None
        return stills


def find_shots(folders: Sequence[Path], labelled: bool, frames: int, cache: Path, team: Team) -> list[Shot]:
    """Every label is checked, and then every picture. Frames of videos are kept in `cache`."""
    faults, sources = Faults(), []
    for folder in folders:
        with faults.noted():
            sources += _sources(folder, labelled, cache, faults)
    faults.refuse(team)

    def read(number: int, source: tuple[Path, str, Labels]) -> list[Shot]:
        path, patient, labels = source
        if path.suffix.lower() in VIDEO_SUFFIXES:
            log.info("reading %s (%d of %d)", path, number + 1, len(sources))
            return _from_video(path, patient, labels, frames, cache / str(number))
        _read(path)
        return [Shot(path, patient, (path,), labels[1][1] if labels else None)]

    shots = read_all(team, sources, read)
    # Where no label at all has a thorax, only faces were marked, and the bodies must not be taught as background.
    thorax_labelled = any(shot.label is not None and shot.label.thorax is not None for shot in shots)
    return [replace(shot, thorax_labelled=thorax_labelled) for shot in shots]


def _sources(folder: Path, labelled: bool, cache: Path, faults: Faults) -> list[tuple[Path, str, Labels]]:
    files = [p for p in sorted(folder.rglob("*")) if not p.name.startswith(".") and cache not in p.resolve().parents]
    media = [p for p in files if p.suffix.lower() in PICTURE_SUFFIXES + VIDEO_SUFFIXES and not p.name.endswith(DEPTH)]
    if not media:
        raise InputError(f"{folder} holds no pictures or videos; see docs/training.md for what --data holds")
    patients, classes = Patients(folder), class_names(folder) if labelled else {}
    whole: dict[Path, dict[int, Path]] = {}
    by_frame: dict[Path, dict[int, Path]] = defaultdict(dict)
    for text in (path for path in files if labelled and path.suffix.lower() == ".txt"):
        whole[_key(text, folder)] = {1: text}
        if match := FRAME_LABEL.fullmatch(text.stem):
            by_frame[_key(text, folder).with_name(match[1])][int(match[2])] = text
    sources = []
    for path in media:
        is_video, labels = path.suffix.lower() in VIDEO_SUFFIXES, {}
        texts = (by_frame if is_video else whole).get(_key(path, folder), {})
        for frame, text in texts.items():
            with faults.noted():
                labels[frame] = (text, read_label(text, classes))
        with faults.noted():
            if labelled and not texts:
                name = (
                    f"{path.stem}_N.txt for its frame N" if is_video else f"{path.stem}.txt, empty if nobody is in it"
                )
                raise InputError(f"{path} has no label; add {name}")
            sources.append((path, patients.of(path), labels))
    return sources


def _key(path: Path, folder: Path) -> Path:
    """The same for a picture and its label, side by side or in parallel `images` and `labels` folders."""
    return Path(
        *(part for part in path.relative_to(folder).parent.parts if part not in ("images", "labels")), path.stem
    )


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Colour, and depth that is all zeros where there is none."""
    colour, beside = read_still(path).colour, path.with_suffix(DEPTH)
    if min(colour.shape[:2]) < 16:
        raise InputError(f"{path} is under 16 pixels a side; remove it")
    if not beside.exists():
        return colour, np.zeros((1, 1), np.uint16)
    depth_mm = cv2.imdecode(np.fromfile(beside, np.uint8), cv2.IMREAD_UNCHANGED) if beside.stat().st_size else None
    if depth_mm is None or depth_mm.dtype != np.uint16 or depth_mm.ndim != 2:
        raise InputError(f"{beside} is not a 16-bit grey picture of millimetres; export it again")
    if abs(depth_mm.shape[1] / depth_mm.shape[0] * colour.shape[0] / colour.shape[1] - 1) > 0.03:
        raise InputError(f"{beside} has another shape than {path.name}; map the depth onto the colour picture")
    return colour, depth_mm


def _from_video(path: Path, patient: str, labels: Labels, frames: int, cache: Path) -> list[Shot]:
    """Each labelled frame, or with no labels one every ten seconds and the last."""
    cache.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    cache.mkdir(exist_ok=True)
    recent: deque[tuple[int, Frame]] = deque(maxlen=frames)
    shots, due_s, count = [], (frames - 1) * CHECK_EVERY_S, 0

    def shoot(count: int, frame: Frame) -> None:
        before = [pair for pair in recent if frame.t_s - pair[1].t_s > CHECK_EVERY_S / 2]
        pictures = tuple(_kept(cache / f"{n}.jpg", kept) for n, kept in [*before, (count, frame)][-frames:])
        shots.append(Shot(path, patient, pictures, labels[count][1] if labels else None))

    with VideoFile(path) as source:
        for count, frame in enumerate(source, 1):
            if count in labels or (not labels and frame.t_s >= due_s):
                shoot(count, frame)
                due_s += UNLABELLED_EVERY_S
            if not recent or frame.t_s - recent[-1][1].t_s >= CHECK_EVERY_S:
                recent.append((count, frame))
            if labels and count >= max(labels):
                break
    if outside := [text for number, (text, _) in sorted(labels.items()) if not 1 <= number <= count]:
        raise InputError(f"{outside[0]} is for a frame that {path.name} lacks; frames count from 1")
    if not labels:
        shoot(*recent[-1])
    return shots


def _kept(path: Path, frame: Frame) -> Path:
    colour = cv2.cvtColor(frame.colour, cv2.COLOR_RGB2BGR)
    cv2.imencode(".jpg", colour, [cv2.IMWRITE_JPEG_QUALITY, 95])[1].tofile(path)
    if frame.depth_mm is not None:
        cv2.imencode(".png", frame.depth_mm)[1].tofile(path.with_suffix(DEPTH))
    return path
