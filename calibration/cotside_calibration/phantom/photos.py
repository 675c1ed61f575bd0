"""The real photographs that the phantom animates for training, split so that some are never trained on."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np

from cotside.errors import InputError
from cotside.files.tables import read_records
from cotside.numerics.boxes import Box
from cotside_calibration.phantom.canvas import Rng, mix

SPLITS = ("train", "validation", "test")
LANDMARKS = ("left_eye", "right_eye", "nose", "mouth")


def split_of(name: str) -> str:
    """One file in twenty validates and one in ten tests, by a hash of its name."""
    bucket = zlib.crc32(name.encode()) % 20
    return "validation" if bucket == 0 else "test" if bucket < 3 else "train"


@lru_cache(maxsize=4096)
def read_photo(path: Path) -> np.ndarray:
    image = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR) if path.is_file() else None
    if image is None:
        raise InputError(f"{path} is missing or is not a picture; repair or remove it")
    return cv2.cvtColor(image, cv2.COLOR_BGR2RGB)


@dataclass(frozen=True)
class FacePhoto:
    path: Path
    square: Box  # From brows to chin.
    landmarks: np.ndarray  # (4, 2) in the square's units, in the order of LANDMARKS.
    age: str

    @property
    def is_portrait(self) -> bool:
        """Head and chest, as against a tight crop of the face. Only the crops come with an age."""
        return not self.age


class Photos:
    """One split of a folder with `faces/labels.csv` and `backgrounds/*/*.jpg` (see docs/training.md)."""

    def __init__(self, folder: Path, split: str) -> None:
        labels = folder / "faces" / "labels.csv"
        if not labels.is_file():
            raise InputError(f"{labels} not found; --data must name a folder with faces/ and backgrounds/")
        rows = [row for _, row in read_records(labels, ("file",))]
        try:
            self.faces = [_face(labels.parent, row) for row in rows if split_of(row["file"]) == split]
        except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:
            raise InputError(f"{labels} has a missing column or a bad value ({error}); see docs/training.md") from error
        self.backgrounds = [p for p in sorted(folder.glob("backgrounds/*/*.jpg")) if split_of(p.name) == split]
        if not self.faces or not self.backgrounds:
            raise InputError(f"{folder} has too few faces or backgrounds for a {split} split; add more")
        self._portraits = [face for face in self.faces if face.is_portrait and face.square.w < 150]
        weights = np.array([2.0 if face.age == "0-2" else 1.0 for face in self.faces])
        self.face_odds = weights / weights.sum()

    def face(self, rng: Rng) -> FacePhoto:
        """A face at random. Infants come up twice as often as others."""
        return self.faces[rng.choice(len(self.faces), p=self.face_odds)]

    def aged(self, *ages: str) -> Photos:
        """The same photographs, with only the faces that are labelled with one of `ages`, such as "0-2"."""
        return self.weighted([face.age in ages for face in self.faces])

    def weighted(self, weights: Sequence[float]) -> Photos:
        """The same photographs, with each of `faces` coming up in proportion to its weight."""
        other = copy.copy(self)
        other.face_odds = np.array(weights, float) / sum(weights)
        return other

    def background(self, rng: Rng) -> np.ndarray:
        """A photograph with no face in it.

        Some are portraits with the face patched over, for their hair, hands and rooms.
        """
        plain = read_photo(self.backgrounds[rng.integers(len(self.backgrounds))])
        if not self._portraits or rng.random() < 0.65:
            return plain
        portrait = self._portraits[rng.integers(len(self._portraits))]
        image, square = read_photo(portrait.path), portrait.square
        y, x = np.ogrid[: image.shape[0], : image.shape[1]]
        patch = np.clip(6 * (0.8 - np.hypot(x - square.cx, (y - square.cy) / 1.15) / square.w), 0, 1)
        return mix(image, cv2.resize(plain, image.shape[1::-1]), patch)


def _face(folder: Path, row: dict[str, str]) -> FacePhoto:
    square = Box(float(row["cx"]), float(row["cy"]), float(row["side"]), float(row["side"]), float(row["roll_deg"]))
    points = [square.relative(Box(float(row[f"{name}_x"]), float(row[f"{name}_y"]), 1, 1)) for name in LANDMARKS]
    return FacePhoto(folder / row["file"], square, np.array([(p.cx, p.cy) for p in points]), row["age"])
