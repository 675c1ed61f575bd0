"""Oriented boxes in the YOLO-OBB format: a line a box, with its class and four corners in fractions of the picture."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import yaml

from cotside.errors import InputError
from cotside.files.text import read_text
from cotside.numerics.boxes import Box, wrap_deg

log = logging.getLogger(__name__)

USUAL_CLASSES = ("face", "thorax")
WORDS = {"face": ("face", "head"), "thorax": ("thora", "chest", "torso")}
NAME_FILES = ("data.yaml", "dataset.yaml", "classes.txt", "labels/classes.txt")
MARGIN = 0.5  # A corner may lie this far outside the picture.


@dataclass(frozen=True)
class Label:
    """Corners (4, 2), in fractions of the picture."""

    face: np.ndarray | None
    thorax: np.ndarray | None

    def boxes(self, width: int, height: int) -> tuple[Box | None, Box | None]:
        """The format has no head end. It is the one from the thorax towards the face, or else the first edge."""
        face, thorax = (None if c is None else _box(c * (width, height)) for c in (self.face, self.thorax))
        if face is None or thorax is None:
            return face, thorax
        up_deg = math.degrees(math.atan2(face.cx - thorax.cx, thorax.cy - face.cy))
        return _headed(face, up_deg), _headed(thorax, up_deg)


def class_names(folder: Path) -> dict[int, str | None]:
    """Each class number as `face`, `thorax`, or None for a class that is left out."""
    path = next((folder / name for name in NAME_FILES if (folder / name).exists()), None)
    if path is None:
        return dict(enumerate(USUAL_CLASSES))
    text = read_text(path, limit_mb=1)
    try:
        names = text.strip().split("\n") if path.suffix == ".txt" else yaml.safe_load(text)["names"]
        named = {
            int(n): str(name).lower() for n, name in (names.items() if isinstance(names, dict) else enumerate(names))
        }
    except (yaml.YAMLError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} has no list of class names; give it one under `names`") from error
    kinds = {
        n: next((k for k, words in WORDS.items() if name.strip().startswith(words)), None) for n, name in named.items()
    }
    if "face" not in kinds.values():
        raise InputError(f"{path} names no class `face`; call the classes face and thorax")
    return kinds


def read_label(path: Path, classes: dict[int, str | None]) -> Label:
    """An empty file is a picture with nobody in it. Of several faces, the most central is the patient's."""
    found: dict[str | None, list[np.ndarray]] = {"face": [], "thorax": [], None: []}
    text = read_text(path, limit_mb=1) if path.stat().st_size else ""
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            try:
                kind, corners = _parse(line, classes)
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}; correct that line") from None
            found[kind].append(corners)
    if max(len(found["face"]), len(found["thorax"])) > 1:
        log.warning("warning: %s has several people; the most central is taken for the patient", path)
    face = min(found["face"], key=lambda corners: math.dist(corners.mean(0), (0.5, 0.5)), default=None)
    anchor = (0.5, 0.5) if face is None else face.mean(0)
    return Label(face, min(found["thorax"], key=lambda corners: math.dist(corners.mean(0), anchor), default=None))


def _parse(line: str, classes: dict[int, str | None]) -> tuple[str | None, np.ndarray]:
    cells = line.split()
    if len(cells) != 9:
        raise ValueError(f"it has {len(cells)} values, where YOLO-OBB has a class and four corners, 9 in all")
    try:
        number, *values = map(float, cells)
    except ValueError:
        raise ValueError("it holds something other than numbers") from None
    if number not in classes:
        raise ValueError(f"class {cells[0][:20]} is not one of {', '.join(map(str, classes))}")
    corners = np.reshape(values, (4, 2))
    if not (np.abs(corners - 0.5) <= 0.5 + MARGIN).all():
        raise ValueError("its corners must be fractions of the picture, from 0 to 1")
    edges = np.roll(corners, -1, 0) - corners
    turns = edges[:, 0] * np.roll(edges[:, 1], -1) - edges[:, 1] * np.roll(edges[:, 0], -1)
    if not ((turns > 1e-6).all() or (turns < -1e-6).all()):
        raise ValueError("its corners do not go round a box")
    return classes[int(number)], corners


def _box(corners: np.ndarray) -> Box:
    first, second, third, fourth = corners
    across, down = (second - first + third - fourth) / 2, (fourth - first + third - second) / 2
    cx, cy = corners.mean(0).tolist()
    return Box(cx, cy, math.hypot(*across), math.hypot(*down), math.degrees(math.atan2(-down[0], down[1])))


def _headed(box: Box, up_deg: float) -> Box:
    quarters = round(wrap_deg(up_deg - box.angle_deg) / 90)
    w, h = (box.h, box.w) if quarters % 2 else (box.w, box.h)
    return replace(box, w=w, h=h, angle_deg=wrap_deg(box.angle_deg + 90 * quarters))
