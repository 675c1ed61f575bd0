"""A face wrapped round a skull, so that it can lie on its side, with hair, ears and a cap."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from cotside.numerics.boxes import Box
from cotside_calibration.phantom.canvas import Rng, fill, log_uniform, mix, shade, smooth_noise
from cotside_calibration.phantom.faces import EXTENT, SIZE, Face, X, Y, step

FACE_BOX = Box(0, -0.1, 1.0, 1.2)  # The labelled face: the brows-to-chin square, extended over the forehead.
HAIR_COLOURS = np.array(
    [(14, 12, 12), (24, 20, 20), (35, 25, 20), (60, 40, 28), (105, 70, 45), (170, 135, 100), (120, 75, 48)]
)


@dataclass
class Head:
    """A picture that covers `faces.EXTENT`."""

    colour: np.ndarray
    alpha: np.ndarray
    bulge: np.ndarray  # Height, from 0 at the outline to about 1.
    skin: np.ndarray
    face_box: Box


@lru_cache(maxsize=256)
def _skull(yaw_deg: int, pitch_deg: int) -> np.ndarray:
    """For each pixel of a turned head: the x, y and longitude of the point it shows, its depth, and coverage."""
    longitude, y = np.meshgrid(np.linspace(-np.pi, np.pi, 420), -0.17 + 0.69 * np.sin(np.linspace(-1.57, 1.57, 200)))
    level = np.abs((y + 0.17) / 0.69)
    x = 0.51 * np.sqrt(1 - level ** np.where(y > -0.17, 2.5, 2.1)) * np.sin(longitude)
    front = 0.5 * np.sqrt(1 - level ** np.where(y > -0.17, 5.0, 2.6))
    back = 0.68 * np.sqrt(1 - level ** np.where(y > -0.17, 1.4, 2.2))
    z = np.cos(longitude) * np.where(np.abs(longitude) < np.pi / 2, front, back)
    nose, lips, sockets = (
        np.exp(-(((np.abs(x) - cx) / rx) ** 2) - ((y - cy) / ry) ** 2)
        for cx, cy, rx, ry in ((0, 0.04, 0.08, 0.09), (0, 0.24, 0.13, 0.06), (0.15, -0.16, 0.2, 0.08))
    )
    z += (z > 0) * (0.11 * nose + 0.04 * lips - 0.04 * sockets)
    yaw, pitch = np.radians([yaw_deg, pitch_deg])
    across, near = x * np.cos(yaw) + z * np.sin(yaw), z * np.cos(yaw) - x * np.sin(yaw)
    down = (y + 0.17) * np.cos(pitch) + near * np.sin(pitch) - 0.17
    near = near * np.cos(pitch) - (y + 0.17) * np.sin(pitch)
    order = np.argsort(near, axis=None)  # Far points first, so that near ones overwrite them.
    order = order[near.ravel()[order] > -0.35]
    half = SIZE // 2
    rows, columns = (((v.ravel()[order] + 1) / 2 * half).astype(int) for v in (down - EXTENT.cy, across))
    maps = np.zeros((5, half, half), np.float32)
    maps[:, rows, columns] = np.stack([x, y, np.abs(longitude), near + 0.35, np.ones_like(x)]).reshape(5, -1)[:, order]
    maps = np.stack([cv2.GaussianBlur(cv2.resize(plane, (SIZE, SIZE)), (0, 0), 1.3) for plane in maps])
    maps[:4] /= np.maximum(maps[4], 1e-3)
    return maps


def turned_head(
    rng: Rng, face: Face, yaw_deg: float, pitch_deg: float, cap: np.ndarray | None, adult: bool = False
) -> Head:
    """Positive yaw turns the nose to the right of the picture; past 100 degrees the face is gone."""
    x, y, longitude, near, coverage = _skull(round(yaw_deg / 10) * 10, round(pitch_deg / 15) * 15)
    trusted = face.known * step(1 - np.hypot((X + face.turn * 0.7) / rng.uniform(0.39, 0.46), (Y + 0.08) / 0.62), 0.3)
    frontal = mix(_spread(face, trusted), face.colour, trusted)
    colour = cv2.remap(frontal, (x + 1) * (SIZE / 2) - 0.5, (y + (1 - EXTENT.cy)) * (SIZE / 2) - 0.5, cv2.INTER_LINEAR)
    colour = mix(colour, face.skin_rgb * rng.uniform(0.85, 1.0), step(longitude - 1.4, 0.8))
    ear = np.hypot(
        (longitude - rng.uniform(1.55, 1.8)) / rng.uniform(0.17, 0.26),
        (y - rng.uniform(-0.08, 0.05)) / rng.uniform(0.12, 0.17),
    )
    folds = smooth_noise(rng, X.shape, 36, 1.5)
    rim = np.cos(rng.uniform(5, 9) * ear + folds - rng.uniform(3.5, 6)) * step(longitude - 1.55, 0.3)
    whorl = step(1.15 - ear, 0.2) * rng.uniform(0.04, 0.16) * (rim + 0.6 * folds - 0.8)
    slope = cv2.Sobel(cv2.blur(near, (5, 5)), cv2.CV_32F, 1, 0)
    side_light = np.clip(slope * rng.normal(0, 0.9), -0.25, 0.2)
    light = (
        1
        + whorl
        + side_light
        + rng.uniform(0.1, 0.5) * (np.minimum(near, 0.75) - 0.75)
        + 0.04 * smooth_noise(rng, X.shape, 8)
    )

    strands = smooth_noise(rng, X.shape, 60, rng.uniform(1, 8))
    hairline = np.interp(
        longitude, [0, 0.7, 1.3, 1.8, 2.2, 3.2], [rng.uniform(-0.7, -0.45), -0.52, -0.2, -0.17, 0.2, 0.35]
    )
    density = rng.choice([rng.uniform(0.05, 0.5), rng.uniform(0.6, 1.0)])
    if adult:  # Thick hair, which comes lower on the forehead and at the temples.
        density, hairline = 1.0, hairline + 0.1
    covered = density * step(hairline - y + 0.03 * strands, rng.uniform(0.06, 0.35)) * step(ear - 1, 0.2)
    hair_rgb = np.minimum(HAIR_COLOURS[rng.integers(len(HAIR_COLOURS))], 0.8 * face.skin_rgb)
    hair = shade(fill(hair_rgb, X.shape), 1 + rng.uniform(0.04, 0.18) * strands + 0.1 * smooth_noise(rng, X.shape, 12))
    colour = mix(colour, hair, covered)
    alpha = step(coverage - 0.5, 0.6)
    if cap is not None:
        brim = step(rng.uniform(-0.55, -0.3) + rng.uniform(0.1, 0.25) * longitude - y, 0.03) * step(
            coverage - 0.01, 0.02
        )
        brim = cv2.blur(cv2.dilate(brim * alpha, np.ones((7, 7), np.uint8)), (3, 3))
        colour, covered, alpha = mix(colour, cap, brim), np.maximum(covered, brim), np.maximum(alpha, brim)
    yaw, pitch = np.radians([yaw_deg, pitch_deg])
    box = Box(0.22 * np.sin(yaw), FACE_BOX.cy + 0.2 * np.sin(pitch), FACE_BOX.w, FACE_BOX.h)
    return Head(shade(colour, light), alpha, near / 0.85, 1 - covered, box)


def flat_head(rng: Rng, face: Face, cap: np.ndarray | None) -> Head:
    """The photograph as it was taken, with its own outline and some of its surroundings, over a drawn skull."""
    head = turned_head(rng, face, np.clip(face.turn * 200, -40, 40), 0, cap)
    reach = rng.uniform(1.0, 1.6)
    outline = 1 - np.hypot(X / (0.52 * reach), (Y + 0.12) / (0.68 * reach)) + 0.04 * smooth_noise(rng, X.shape, 8)
    shown = face.known * step(outline, log_uniform(rng, 0.05, 0.4))
    if cap is not None:
        shown *= step(Y + 0.42, 0.05)
    alpha = np.maximum(head.alpha, shown)
    colour = mix(head.colour, face.colour, shown / np.maximum(shown + head.alpha * (1 - shown), 1e-3))
    return Head(colour, alpha, head.bulge * head.alpha, head.skin * head.alpha, FACE_BOX)


def _spread(face: Face, trusted: np.ndarray) -> np.ndarray:
    """The face's own colours carried outwards, so that the photograph's edge leaves no seam."""
    weight = cv2.resize(trusted, (20, 20), interpolation=cv2.INTER_AREA)
    small = cv2.resize(face.colour, (20, 20), interpolation=cv2.INTER_AREA) * weight[..., None]
    total = cv2.GaussianBlur(small, (0, 0), 1.5) + 0.01 * face.skin_rgb
    spread = total / (cv2.GaussianBlur(weight, (0, 0), 1.5)[..., None] + 0.01)
    return cv2.resize(np.clip(spread, 0, 255).astype(np.uint8), (SIZE, SIZE))
