"""Cloth for sheets, blankets, clothes and caps: printed, knitted, creased, or cut from a photograph."""

from __future__ import annotations

import colorsys

import cv2
import numpy as np

from cotside.numerics.boxes import Box
from cotside_calibration.phantom.canvas import Rng, fill, log_uniform, shade, smooth_noise
from cotside_calibration.phantom.photos import Photos
from cotside_calibration.phantom.skin import skin_colour


def cloth_colour(rng: Rng) -> np.ndarray:
    """Mostly the whites and pastels of a nursery, and now and then the very colour of skin."""
    kind = rng.choice(4, p=[0.25, 0.33, 0.32, 0.10])
    if kind == 3:
        return skin_colour(rng, rng.uniform(0, 0.7))
    saturation = (rng.uniform(0, 0.08), rng.uniform(0.1, 0.4), rng.uniform(0.1, 0.95))[kind]
    value = rng.uniform(0.1, 0.95) if kind == 2 else rng.uniform(0.65, 1.0)
    return 255 * np.array(colorsys.hsv_to_rgb(rng.random(), saturation, value))


def scrap(rng: Rng, photo: np.ndarray, width: int, height: int, smallest: float = 0.2) -> np.ndarray:
    """A piece of a photograph at any place, scale and rotation."""
    across = min(photo.shape[:2]) * log_uniform(rng, smallest, 1.3)
    centre = rng.uniform(0.25, 0.75, 2) * photo.shape[1::-1]
    box = Box(centre[0], centre[1], across, across * height / width, rng.uniform(0, 360))
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(photo, box.matrix(width, height), (width, height), flags=flags, borderMode=cv2.BORDER_REFLECT)


def creases(rng: Rng, size: int) -> np.ndarray:
    """The light and shade of rumpled cloth, as a gain around 1."""
    ridges = np.abs(smooth_noise(rng, (size, size), int(rng.integers(4, 12)), rng.uniform(1, 4)))
    surface = np.sqrt(ridges + 0.03) + 0.5 * smooth_noise(rng, (size, size), 7)
    slope = cv2.Sobel(surface, cv2.CV_32F, 1, 0) + rng.normal() * cv2.Sobel(surface, cv2.CV_32F, 0, 1)
    gain = 1 + log_uniform(rng, 0.02, 0.17) * (np.tanh(slope / (slope.std() + 1e-6)) + surface - surface.mean())
    return gain if rng.random() < 0.5 else np.ascontiguousarray(gain.T)


def fabric(rng: Rng, photos: Photos | None, size: int = 128) -> np.ndarray:
    if photos is not None and rng.random() < 0.4:
        cloth = scrap(rng, photos.background(rng), size, size, 0.12)
        if rng.random() < 0.5:  # Keep the weave and the folds, and dye it.
            grey = cv2.cvtColor(cloth, cv2.COLOR_RGB2GRAY).astype(np.float32)
            return shade(
                fill(cloth_colour(rng), cloth.shape),
                1 + (grey - grey.mean()) / (grey.std() + 8) * rng.uniform(0.05, 0.25),
            )
        return np.ascontiguousarray(cloth[..., rng.permutation(3)])
    cloth = fill(cloth_colour(rng), (size, size))
    pattern = rng.choice(["plain", "stripes", "checks", "dots", "print"], p=[0.42, 0.14, 0.08, 0.12, 0.24])
    if pattern != "plain":
        _decorate(rng, cloth, str(pattern))
        columns, rows = np.meshgrid(*[np.arange(size, dtype=np.float32)] * 2)
        sag = [size / 50 * smooth_noise(rng, cloth.shape, 5) for _ in range(2)]
        cloth = scrap(
            rng,
            cv2.remap(cloth, columns + sag[0], rows + sag[1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT),
            size,
            size,
            0.7,
        )
    weave = log_uniform(rng, 0.004, 0.07) * smooth_noise(rng, cloth.shape, int(size / rng.uniform(1.2, 4)))
    return shade(cloth, creases(rng, size) + weave)


def _decorate(rng: Rng, cloth: np.ndarray, pattern: str) -> None:
    size = cloth.shape[0]
    inks = [cloth_colour(rng).tolist() for _ in range(rng.integers(1, 5))]
    pitch = max(4, int(size * log_uniform(rng, 0.04, 0.22)))
    weight = max(1, int(pitch * rng.uniform(0.1, 0.45)))
    if pattern in ("stripes", "checks"):
        for index, at in enumerate(range(0, size, pitch)):
            cloth[at : at + weight] = inks[index % len(inks)]
            if pattern == "checks":
                cloth[:, at : at + weight] = cloth[:, at : at + weight] / 2 + np.array(inks[0]) / 2
    elif pattern == "dots":
        for row, y in enumerate(range(0, size, pitch)):
            for x in range(row % 2 * pitch // 2, size, pitch):
                cv2.circle(cloth, (x, y), weight // 2 + 1, inks[row % len(inks)], -1, cv2.LINE_AA)
    else:
        for index, (x, y, a, b, turn) in enumerate(rng.random((min(90, 2 * (size // pitch) ** 2), 5))):
            axes = (int(a * pitch * 0.7) + 1, int(b * pitch * 0.5) + 1)
            arc, line = ((360, -1), (360, -1), (170, 1 + weight // 4))[index % 3]
            cv2.ellipse(
                cloth,
                (int(x * size), int(y * size)),
                axes,
                turn * 360,
                0,
                arc,
                inks[index % len(inks)],
                line,
                cv2.LINE_AA,
            )
