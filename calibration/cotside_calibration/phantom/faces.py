"""A face seen from the front, drawn or taken from a photograph, awake or asleep.

Coordinates count face squares (brows to chin) from that square's centre.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from cotside.numerics.boxes import Box
from cotside_calibration.phantom.canvas import Rng, fill, mix, shade, smooth_noise
from cotside_calibration.phantom.photos import FacePhoto, read_photo

SIZE = 160
EXTENT = Box(0, -0.15, 2, 2)  # The part of face space that a face or head picture covers.
X, Y = np.meshgrid(*[(np.arange(SIZE, dtype=np.float32) + 0.5) / SIZE * 2 - 1] * 2)
Y = Y + np.float32(EXTENT.cy)


@dataclass
class Face:
    colour: np.ndarray  # (SIZE, SIZE, 3)
    known: np.ndarray  # Where `colour` holds something real, from 0 to 1.
    skin_rgb: np.ndarray
    landmarks: np.ndarray  # Left eye, right eye, nose, mouth.

    @property
    def turn(self) -> float:
        """How far the nose is off the eyes' midline: 0 from the front, about 0.15 in three-quarter view."""
        return float(self.landmarks[2, 0] - self.landmarks[:2, 0].mean())


def step(value: np.ndarray, width: float) -> np.ndarray:
    """A soft `value > 0`."""
    return np.clip(value / width + 0.5, 0, 1).astype(np.float32, copy=False)


def spot(x: float, y: float, rx: float, ry: float) -> np.ndarray:
    return np.outer(np.exp(-(((Y[:, 0] - y) / ry) ** 2)), np.exp(-(((X[0] - x) / rx) ** 2))).astype(np.float32)


def photo_face(rng: Rng, photo: FacePhoto, asleep: bool) -> Face:
    image = read_photo(photo.path)
    matrix = photo.square.place(EXTENT).matrix(SIZE, SIZE)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    colour = cv2.warpAffine(image, matrix, (SIZE, SIZE), flags=flags, borderMode=cv2.BORDER_REPLICATE)
    inside = cv2.warpAffine(np.ones(image.shape[:2], np.float32), matrix, (SIZE, SIZE), flags=flags)
    feather = int(rng.integers(7, 25))
    known = np.clip(2 * cv2.blur(inside, (feather, feather)) - 1, 0, 1)
    landmarks = photo.landmarks.copy()
    if rng.random() < 0.5:
        colour, known = cv2.flip(colour, 1), cv2.flip(known, 1)
        landmarks = landmarks[[1, 0, 2, 3]] * [-1, 1]
    cheeks = (np.abs(X - landmarks[2, 0]) < 0.25) & (np.abs(Y - 0.02) < 0.1)
    face = Face(colour, known, np.median(colour[cheeks], axis=0), landmarks)
    if asleep:
        _close_eyes(rng, face)
    return face


def drawn_face(rng: Rng, skin_rgb: np.ndarray, asleep: bool) -> Face:
    """A face that owes nothing to any photograph."""
    eye_x, eye_y = rng.uniform(0.18, 0.22), rng.uniform(-0.18, -0.12)
    nose_y, mouth_y, mouth_w = rng.uniform(0.04, 0.09), rng.uniform(0.23, 0.28), rng.uniform(0.11, 0.17)
    light = 1 + 0.015 * smooth_noise(rng, X.shape, 24) + 0.01 * smooth_noise(rng, X.shape, 70)
    light += (
        0.12 * spot(0, nose_y - 0.04, 0.045, 0.09) + 0.07 * spot(0, -0.45, 0.25, 0.15) + 0.06 * spot(0, 0.42, 0.1, 0.05)
    )
    light -= 0.2 * spot(0, nose_y + 0.055, 0.09, 0.025) + 0.16 * spot(0, mouth_y + 0.085, 0.09, 0.025)
    colour = fill(skin_rgb, X.shape)
    brow = rng.uniform(0.08, 0.35)
    for side in (-1, 1):
        colour = mix(colour, skin_rgb * [1.03, 0.84, 0.86], 0.6 * spot(side * 0.28, 0.1, 0.14, 0.13))
        light -= 0.17 * spot(side * (eye_x - 0.02), eye_y, 0.12, 0.06) + brow * spot(
            side * (eye_x + 0.01), eye_y - 0.125, 0.1, 0.02
        )
        light -= 0.55 * spot(side * 0.045, nose_y + 0.035, 0.024, 0.015) + 0.12 * spot(
            side * 0.1, nose_y + 0.01, 0.025, 0.06
        )
        light -= 0.1 * spot(side * (mouth_w + 0.04), mouth_y - 0.02, 0.03, 0.08)
    colour = mix(colour, skin_rgb * [0.88, 0.6, 0.65], step(spot(0, mouth_y, mouth_w, 0.05) - 0.4, 0.35))
    light -= 0.6 * spot(0, mouth_y - 0.005, mouth_w * 0.9, rng.uniform(0.008, 0.022))
    landmarks = np.array([(-eye_x, eye_y), (eye_x, eye_y), (0, nose_y), (0, mouth_y)])
    face = Face(shade(colour, light), np.ones_like(X), skin_rgb, landmarks)
    if asleep:
        _close_eyes(rng, face)
        return face
    iris = rng.uniform(15, 60) * rng.uniform(0.8, 1.3, 3)
    for x, y in landmarks[:2]:
        opening = step(spot(x, y, 0.085, 0.04) - 0.4, 0.2)
        face.colour = mix(face.colour, iris, step(spot(x, y - 0.012, 0.09, 0.04) - 0.4, 0.3))
        face.colour = mix(face.colour, 0.4 * skin_rgb + 110, opening)
        face.colour = mix(face.colour, iris, opening * step(spot(x, y - 0.005, 0.045, 0.045) - 0.4, 0.2))
    return face


def drawn_adult_face(rng: Rng, skin_rgb: np.ndarray, asleep: bool) -> Face:
    """A drawn face grown up: higher eyes, a longer nose, heavy brows, lines, and for some stubble or glasses."""
    young = drawn_face(rng, skin_rgb, asleep)
    grown_y, young_y = [-1.15, -0.24, 0.1, 0.29, 0.85], [-1.15, -0.15, 0.065, 0.255, 0.85]
    rows = np.asarray((np.interp(Y, grown_y, young_y) - EXTENT.cy + 1) * SIZE / 2 - 0.5, np.float32)
    columns = ((X + 1) * SIZE / 2 - 0.5).astype(np.float32)
    colour = cv2.remap(young.colour, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    landmarks = np.column_stack([young.landmarks[:, 0], np.interp(young.landmarks[:, 1], young_y, grown_y)])
    (eye_x, eye_y), brow, lines = landmarks[1], rng.uniform(0.55, 0.8), rng.uniform(0.2, 0.35)
    light, glasses = 1 + 0.12 * spot(0, -0.06, 0.03, 0.16), rng.random() < 0.3
    for side in (-1, 1):
        light -= brow * step(spot(side * eye_x, eye_y - 0.1, 0.135, 0.032) - 0.4, 0.4)
        light -= 0.22 * spot(side * 0.075, -0.08, 0.03, 0.15) + 0.2 * spot(side * eye_x, eye_y + 0.085, 0.09, 0.022)
        light -= 0.22 * spot(side * 0.37, 0.2, 0.09, 0.2)
        fold = np.exp(-np.minimum(((side * X - 0.12 - 0.45 * (Y - 0.08)) / 0.022) ** 2, 20))
        light -= lines * fold * step(0.13 - np.abs(Y - 0.2), 0.05)
        if glasses:
            light *= 1 - 0.7 * step(0.09 - np.abs(np.hypot((X - side * eye_x) / 0.155, (Y - eye_y) / 0.1) - 1), 0.08)
    if rng.random() < 0.4:
        light *= 1 - rng.uniform(0.2, 0.55) * step(Y - 0.18 + 0.6 * X**2, 0.08) * (1 - spot(0, 0.29, 0.14, 0.05))
    return Face(shade(colour, light), young.known, skin_rgb, landmarks)


def _close_eyes(rng: Rng, face: Face) -> None:
    """Cover each eye with the skin below it, and draw the line of the lashes."""
    lids = cv2.blur(np.roll(face.colour, -round(0.13 * SIZE / 2), axis=0), (5, 5))
    sag, weight, darkness = rng.uniform(-0.008, 0.03), rng.uniform(0.008, 0.017), rng.uniform(0.3, 0.75)
    light = np.ones_like(X)
    for x, y in face.landmarks[:2]:
        face.colour = mix(face.colour, lids, step(spot(x, y, 0.125, 0.075) - 0.35, 0.4))
        along = np.clip(1 - ((X[0] - x) / 0.095) ** 2, 0, 1).astype(np.float32)
        lashes = np.exp(-np.minimum(((Y - np.float32(y + 0.005) - sag * along) / weight) ** 2, 20)) * np.sqrt(along)
        light -= darkness * lashes + rng.uniform(0.04, 0.16) * spot(x, y, 0.13, 0.07)
    face.colour = shade(face.colour, light)
