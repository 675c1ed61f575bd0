"""Trunk and limbs: bare, dressed, swaddled or tucked in. Coordinates count face squares from the neck."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cotside.numerics.boxes import Box
from cotside_calibration.phantom.canvas import Canvas, Rng, bezier, ellipse, fill, shade, smooth_noise
from cotside_calibration.phantom.fabrics import cloth_colour, fabric
from cotside_calibration.phantom.photos import Photos


@dataclass(frozen=True)
class Build:
    width: float
    length: float
    limb_length: float
    facing: int  # 0 on the back; -1 or 1 on the side, with the limbs to that side.

    @property
    def thorax(self) -> Box:
        return Box(0, 0.1 + 0.4 * self.length, self.width, 0.8 * self.length)


def random_build(rng: Rng, grown: bool, facing: int) -> Build:
    width = rng.uniform(1.9, 2.3) if grown else rng.uniform(1.3, 1.65)
    length = rng.uniform(2.3, 2.6) if grown else rng.uniform(1.9, 2.3)
    return Build(width * (0.85 if facing else 1), length, 1.3 if grown else rng.uniform(0.65, 0.85), facing)


def skin_texture(rng: Rng, skin_rgb: np.ndarray) -> np.ndarray:
    shape = (64, 64)
    mottle = 1 + 0.04 * smooth_noise(rng, shape, 6) + 0.015 * smooth_noise(rng, shape, 24)
    return shade(fill(skin_rgb * rng.uniform(0.88, 1.04), shape), mottle)


def paint_limb(
    rng: Rng, canvas: Canvas, frame: Box, joints: np.ndarray, skin: np.ndarray, sleeve: np.ndarray | None,
    girth: float = 0.34, living: float = 1.0, height_mm: float = 60.0,
) -> None:  # fmt: skip
    """An arm or leg through three `joints`, ending in a hand or foot."""
    heading = joints[2] - joints[1]
    hand = frame.place(
        Box(joints[2, 0], joints[2, 1], girth, girth, float(np.degrees(np.arctan2(heading[0], -heading[1]))))
    )
    reach = rng.uniform(0.7, 1.4)  # From a fist to open fingers.
    canvas.shape(hand, ellipse(0, -0.4, 0.5, 0.6), skin, height_mm=height_mm, skin=living, roundness=0.3)
    if hand.w > 7:
        for finger in np.linspace(-0.33, 0.33, 4):
            line = [(finger, -0.6), (finger * (0.6 + reach), -reach - 0.15 + abs(finger) / 2)]
            canvas.shape(hand, line, skin, stroke=0.22, height_mm=height_mm, skin=living)
    path = bezier([joints[0], joints[1], joints[1], joints[1], joints[2]], 9)
    if sleeve is None:
        canvas.shape(frame, path, skin, stroke=girth, height_mm=height_mm, skin=living)
    else:
        canvas.shape(frame, path, sleeve, stroke=girth * 1.25, height_mm=height_mm)


def paint_body(rng: Rng, canvas: Canvas, frame: Box, build: Build, skin_rgb: np.ndarray, photos: Photos | None) -> None:
    skin, cloth = skin_texture(rng, skin_rgb), fabric(rng, photos)
    dress = rng.choice(["bare", "vest", "suit", "swaddle"], p=[0.24, 0.2, 0.4, 0.16])
    half, length = build.width / 2, build.length
    if dress == "swaddle":
        canvas.shape(
            frame, ellipse(0, 0.8 * length, 1.1 * half, 0.85 * length, 2.7), cloth, height_mm=95, roundness=0.45
        )
        for side in (-1, 1):
            fold = bezier([(side * half, 0.2), (0, rng.uniform(0.3, 1.2)), (-side * half, rng.uniform(1, 2))])
            canvas.shape(frame, fold, cloth, stroke=0.12, height_mm=95, opacity=0.8)
        return
    sleeve = (cloth if rng.random() < 0.7 else cloth_colour(rng)) if dress == "suit" else None
    for side in (-1, 1):
        way = build.facing or side
        hip = np.array([side * half * 0.45, length * 0.95])
        joints = _bend(hip, way * rng.uniform(5, 75), -way * rng.uniform(0, 100), build.limb_length * 1.15)
        paint_limb(rng, canvas, frame, joints, skin, sleeve, 0.44)
    trunk = ellipse(0, length / 2, half, length / 2 + 0.05, rng.uniform(2.6, 4))
    canvas.shape(frame, trunk, skin if dress == "bare" else cloth, height_mm=90, skin=dress == "bare", roundness=0.4)
    if dress == "bare":
        canvas.shape(frame, ellipse(0, length * 0.95, half, 0.42, 3), np.full(3, rng.uniform(190, 250)), height_mm=85)
        for x, y in rng.uniform([-0.6 * half, 0.4], [0.6 * half, 0.65 * length], (rng.integers(4), 2)):  # ECG leads
            canvas.shape(frame, ellipse(x, y, 0.11, 0.11), cloth_colour(rng), height_mm=92, roundness=0.03)
            canvas.shape(
                frame,
                bezier(np.array([(x, y), rng.normal(1, 1, 2), rng.normal(0, 3, 2)])),
                cloth_colour(rng),
                stroke=0.025,
            )
    else:
        if rng.random() < 0.4:
            zip_line = bezier([(0, 0.2), (rng.normal(0, 0.2), length / 2), (rng.normal(0, 0.2), length)])
            canvas.shape(frame, zip_line, cloth_colour(rng), stroke=0.04)
        canvas.shape(frame, ellipse(0, 0, 0.3, rng.uniform(0.1, 0.3)), skin, height_mm=70, skin=1, roundness=0.1)
    for side in (-1, 1):
        way = build.facing or side
        shoulder = np.array([side * half * (0.3 if build.facing else 0.85), 0.35])
        joints = _bend(shoulder, way * rng.uniform(10, 110), way * rng.uniform(-110, 110), build.limb_length)
        paint_limb(rng, canvas, frame, joints, skin, sleeve)


def paint_cover(rng: Rng, canvas: Canvas, frame: Box, build: Build, photos: Photos | None) -> None:
    """A blanket drawn up over the body, which shows through as a mound."""
    top, half = rng.uniform(0.15, 1.6), rng.uniform(1.3, 3)
    hem = bezier([(x, top + rng.normal(0, 0.3)) for x in np.linspace(-half, half, 4)])
    cloth = fabric(rng, photos)
    canvas.shape(frame, [*hem, (half, 5.5), (-half, 5.5)], cloth, height_mm=35)
    mound = ellipse(0, top + 1.6, build.width / 2, 1.55, 4)
    canvas.shape(frame, mound, cloth, height_mm=190, roundness=0.45, opacity=0.5)


def _bend(root: np.ndarray, lift_deg: float, bend_deg: float, length: float) -> np.ndarray:
    turns = np.radians([lift_deg, lift_deg + bend_deg])
    return np.cumsum([root, *(length * np.column_stack([np.sin(turns), np.cos(turns)]))], axis=0)
