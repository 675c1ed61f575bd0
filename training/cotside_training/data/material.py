"""What is known of the phantom's photographs beyond their own labels: ages, and the bodies in the generated cots.

`material_labels.json` is model-labelled. Thoraxes and outlines come from BlazePose. A vision-language model picked out
BlazePose's failures, the turned heads, and the children among the portraits.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cotside.numerics.boxes import Box
from cotside_calibration.phantom.photos import FacePhoto, read_photo
from cotside_training.data.yolo import class_names, read_label

# How often a cot is drawn, by the turn of the head. Sleeping infants mostly show a profile, and few pictures do.
TURN_ODDS = {"front": 1.0, "side": 3.0, "profile": 6.0}


@dataclass(frozen=True)
class Subject:
    """A photograph of one person."""

    path: Path
    face: Box
    infant: bool | None
    odds: float = 1.0
    thorax: Box | None = None  # None where it is not labelled.
    outline: np.ndarray | None = None  # (N, 2) pixels, round the whole body.


@cache
def _labels() -> dict[str, Any]:
    return dict(json.loads(Path(__file__).with_name("material_labels.json").read_text(encoding="utf-8")))


def is_infant(photo: FacePhoto) -> bool | None:
    """True up to two years of age and False from ten. A child between them teaches neither."""
    if not photo.is_portrait:
        return {"0-2": True, "3-9": None}.get(photo.age, False)
    name = f"{photo.path.parent.name}/{photo.path.name}"
    return None if name in _labels()["child_portraits"] else name in _labels()["infant_portraits"]


def face_odds(photo: FacePhoto) -> float:
    """From 1 for a face seen from the front to 7 for a profile, judged by how far the nose is off the midline."""
    turn = abs(photo.landmarks[2, 0] - photo.landmarks[:2, 0].mean())
    return float(np.interp(turn, [0.08, 0.18], [1, 7]))


def generated_cots(folder: Path) -> list[Subject]:
    """The labelled pictures in `cots/generated`. The other folders of `cots` are for tests, and are never read."""
    subjects, classes = [], class_names(folder := folder / "cots" / "generated")
    for name, known in _labels()["cots"].items():
        if (path := folder / name).exists():
            face, _ = read_label(path.with_suffix(".txt"), classes).boxes(*read_photo(path).shape[1::-1])
            thorax = Box(*known["thorax"]) if "thorax" in known else None
            outline = np.reshape(known["outline"], (-1, 2)) if "outline" in known else None
            subjects += [Subject(path, face, True, TURN_ODDS[known["turn"]], thorax, outline)] if face else []
    return subjects
