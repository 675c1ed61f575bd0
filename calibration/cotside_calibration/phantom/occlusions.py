"""The seven hospital occlusions of Ben Salah (2025), section 4.5.2.2.

Shapes are in face squares from the face's centre; the thesis gives pixels of a 224-pixel crop that is
1.2 faces wide. Its sizes and colours are the middle of the ranges used here.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cotside.numerics.boxes import Box
from cotside_calibration.phantom.bodies import paint_limb, skin_texture
from cotside_calibration.phantom.canvas import Canvas, Rng, bezier, ellipse
from cotside_calibration.phantom.fabrics import cloth_colour, fabric
from cotside_calibration.phantom.skin import skin_colour

GLOVE_RGB = np.array([90.0, 130.0, 215.0])
WORN = ("tube", "mask", "tape")  # These move with the head. The rest stay with the room.


def _white(rng: Rng) -> np.ndarray:
    return rng.uniform(200, 245) + rng.uniform(-10, 10, 3)


def _tube(rng: Rng, canvas: Canvas, face: Box) -> None:
    for _ in range(rng.integers(1, 3)):
        path = bezier(
            [(rng.normal(0, 0.04), rng.uniform(0.1, 0.28)), *rng.normal(0, [[0.5], [1.2], [2.5]], (3, 2))], 30
        )
        canvas.shape(
            face, path, _white(rng), stroke=rng.uniform(0.016, 0.09), height_mm=115, opacity=rng.uniform(0.7, 1)
        )


def _mask(rng: Rng, canvas: Canvas, face: Box) -> None:
    colour = _white(rng) * [rng.uniform(0.7, 1), 1, rng.uniform(0.85, 1)]
    canvas.shape(face, bezier([(-0.5, -0.02), (0, 0.3), (0.5, -0.02)]), colour, stroke=0.04, height_mm=100)
    canvas.shape(face, ellipse(0, 0.2, 0.35, rng.uniform(0.2, 0.3)), colour, height_mm=130, opacity=rng.uniform(0.5, 1))


def _tape(rng: Rng, canvas: Canvas, face: Box) -> None:
    for _ in range(rng.integers(1, 4)):
        strip = Box(
            rng.uniform(-0.35, 0.35),
            rng.uniform(0, 0.3),
            rng.uniform(0.08, 0.35),
            rng.uniform(0.05, 0.14),
            rng.normal(0, 30),
        )
        canvas.shape(face, strip.corners(), _white(rng), height_mm=100, roundness=0.02)


def _hand(rng: Rng, canvas: Canvas, face: Box) -> None:
    side = face.place(Box(0, 0, 1, 1, rng.uniform(0, 360)))
    colour = GLOVE_RGB * rng.uniform(0.7, 1.1) if rng.random() < 0.4 else skin_colour(rng, rng.random())
    girth = rng.uniform(0.4, 0.7)
    joints = np.array([(rng.normal(), 6), (rng.normal(0, 0.3), 2.5), (0, rng.uniform(0.15, 0.4) + girth)])
    paint_limb(rng, canvas, side, joints, skin_texture(rng, colour), None, girth, living=0, height_mm=200)


def _shadow(rng: Rng, canvas: Canvas, face: Box) -> None:
    rows, columns = np.ogrid[: canvas.alpha.shape[0], : canvas.alpha.shape[1]]
    turn = rng.uniform(0, 2 * np.pi)
    along = ((columns - face.cx) * np.cos(turn) + (rows - face.cy) * np.sin(turn)) / face.w
    darkness = rng.uniform(0.3, 0.7) * np.clip((along - rng.normal(0, 0.3)) / rng.uniform(0.1, 1) + 0.5, 0, 1)
    canvas.lay((slice(None), slice(None)), np.zeros(3), darkness.astype(np.float32), 0, canvas.skin)


def _equipment(rng: Rng, canvas: Canvas, face: Box) -> None:
    side = face.place(Box(0, 0, 1, 1, rng.uniform(0, 360)))
    edge, depth = 0.6 - 1.2 * rng.uniform(0.15, 0.3), rng.uniform(0.3, 1.2)
    grey = rng.uniform(100, 180) + rng.uniform(-6, 6, 3)
    canvas.shape(
        side,
        Box(edge + depth / 2, rng.normal(0, 0.4), depth, rng.uniform(1, 3)).corners(),
        grey,
        height_mm=250,
        roundness=0.05,
    )


def _blanket(rng: Rng, canvas: Canvas, face: Box) -> None:
    side = face.place(Box(0, 0, 1, 1, rng.normal(0, 35)))
    level = rng.uniform(0.12, 0.42)
    hem = bezier([(x, level + rng.normal(0, 0.12)) for x in (-1.4, -0.4, 0.4, 1.4)])
    canvas.shape(side, [*hem, (1.5, 2.4), (-1.5, 2.4)], fabric(rng, None, 96), height_mm=115)


def eye_shield(rng: Rng, canvas: Canvas, face: Box) -> None:
    """The pad that is worn under phototherapy. It is not one of the thesis's seven."""
    colour = _white(rng) if rng.random() < 0.5 else cloth_colour(rng)
    canvas.shape(face, bezier([(-0.52, -0.2), (0, -0.12), (0.52, -0.2)]), colour, stroke=0.1, height_mm=110)
    pad = ellipse(0, -0.16, rng.uniform(0.36, 0.46), rng.uniform(0.11, 0.18), 3)
    canvas.shape(face, pad, colour, height_mm=115, roundness=0.05)


OCCLUSIONS: dict[str, Callable[[Rng, Canvas, Box], None]] = {
    "tube": _tube,
    "mask": _mask,
    "tape": _tape,
    "hand": _hand,
    "shadow": _shadow,
    "equipment": _equipment,
    "blanket": _blanket,
}
