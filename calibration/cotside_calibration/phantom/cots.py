"""The cot without its patient: bedding, bars, toys, cables, and things that are easily taken for a head."""

from __future__ import annotations

import numpy as np

from cotside.numerics.boxes import Box
from cotside_calibration.phantom.bodies import paint_limb, skin_texture
from cotside_calibration.phantom.canvas import Canvas, Rng, bezier, ellipse, fill, log_uniform, shade, smooth_noise
from cotside_calibration.phantom.fabrics import cloth_colour, fabric, scrap
from cotside_calibration.phantom.faces import SIZE, X, Y, photo_face, step
from cotside_calibration.phantom.photos import Photos
from cotside_calibration.phantom.skin import skin_colour


def paint_cot(rng: Rng, width: int, height: int, unit: float, photos: Photos | None, clutter: float = 1.0) -> Canvas:
    """An opaque layer. `unit` is the size of a face square in pixels."""
    canvas = Canvas(width, height, rng.uniform(0, 360), rng.uniform(0.12, 0.55))
    canvas.alpha[:] = 1
    if photos is not None and rng.random() < 0.4:
        canvas.colour[:] = scrap(rng, photos.background(rng), width, height, 0.5)
    else:
        canvas.colour[:] = fill(fabric(rng, photos, 224), (height, width))
    for _ in range(rng.poisson(3 * clutter)):
        size = unit * log_uniform(rng, 0.6, 1.5)
        frame = Box(rng.uniform(0, width), rng.uniform(0, height), size, size, rng.uniform(0, 360))
        painters = (_pillow, _bars, _cables, _toy, _monitor, _stray_limb, _lookalike)
        painters[rng.choice(7, p=[0.24, 0.12, 0.12, 0.1, 0.1, 0.12, 0.2])](rng, canvas, frame, photos)
    canvas.skin[:] = 0
    return canvas


def _pillow(rng: Rng, canvas: Canvas, frame: Box, photos: Photos | None) -> None:
    outline = ellipse(0, 0, log_uniform(rng, 0.4, 2.5), log_uniform(rng, 0.4, 2), rng.uniform(2, 6))
    canvas.shape(
        frame,
        outline + rng.normal(0, 0.02, outline.shape),
        fabric(rng, photos),
        height_mm=rng.uniform(10, 110),
        roundness=0.3,
    )


def _bars(rng: Rng, canvas: Canvas, frame: Box, photos: Photos | None) -> None:
    wood, pitch, lean = cloth_colour(rng), rng.uniform(0.4, 0.8), rng.uniform(0, 0.3)
    canvas.shape(frame, Box(0, -1.5, 12, 3).corners(), cloth_colour(rng) * rng.uniform(0.1, 0.8))
    for x in np.arange(-6, 7) * pitch:
        canvas.shape(frame, [(x, 0), (x * (1 + lean), -3)], wood, stroke=pitch * 0.35, height_mm=250)


def _cables(rng: Rng, canvas: Canvas, frame: Box, photos: Photos | None) -> None:
    for _ in range(rng.integers(1, 4)):
        canvas.shape(
            frame,
            bezier(rng.normal(0, 1.8, (5, 2)), 30),
            cloth_colour(rng),
            stroke=log_uniform(rng, 0.02, 0.2),
            height_mm=20,
        )


def _toy(rng: Rng, canvas: Canvas, frame: Box, photos: Photos | None) -> None:
    """A teddy: two eyes and a nose that are not a patient's."""
    fur = shade(fill(cloth_colour(rng), (48, 48)), 1 + rng.uniform(0.04, 0.15) * smooth_noise(rng, (48, 48), 30))
    ear = rng.uniform(0.14, 0.4)
    for part in ((0, 0.9, 0.5, 0.65), (-0.38, -0.38, 0.16, ear), (0.38, -0.38, 0.16, ear), (0, 0, 0.5, 0.44)):
        canvas.shape(frame, ellipse(*part), fur, height_mm=70, roundness=0.2)
    canvas.shape(frame, ellipse(0, 0.14, 0.2, 0.16), cloth_colour(rng), height_mm=85)
    for part in ((-0.18, -0.1, 0.04, 0.04), (0.18, -0.1, 0.04, 0.04), (0, 0.09, 0.07, 0.05)):
        canvas.shape(frame, ellipse(*part), np.full(3, 20.0), roundness=0.02)


def _monitor(rng: Rng, canvas: Canvas, frame: Box, photos: Photos | None) -> None:
    canvas.shape(frame, Box(0, 0, 1.6, 1.2).corners(), cloth_colour(rng), height_mm=200, roundness=0.05)
    for x, y, rx, ry in rng.uniform([-0.55, -0.4, 0.03, 0.03], [0.55, 0.4, 0.25, 0.15], (rng.integers(2, 7), 4)):
        canvas.shape(frame, ellipse(x, y, rx, ry, rng.uniform(2, 8)), cloth_colour(rng) * rng.random(), roundness=0.02)


def _stray_limb(rng: Rng, canvas: Canvas, frame: Box, photos: Photos | None) -> None:
    joints = np.array([(rng.normal(), 3), (rng.normal(0, 0.5), 1.4), (0, 0)])
    skin = skin_texture(rng, skin_colour(rng, rng.random()))
    paint_limb(rng, canvas, frame, joints, skin, None, rng.uniform(0.35, 0.8), height_mm=rng.uniform(40, 200))


def _lookalike(rng: Rng, canvas: Canvas, frame: Box, photos: Photos | None) -> None:
    """Something with a head's size and soft edge but no face, so that pasting itself teaches the detector nothing."""
    if photos is None:
        canvas.shape(frame, ellipse(0, 0, 0.5, 0.65), skin_texture(rng, skin_colour(rng, rng.random())), height_mm=90)
        return
    if rng.random() < 0.55:  # Real skin, folds and hair, too magnified to be a face.
        face = photo_face(rng, photos.face(rng), asleep=True).colour
        x, y = rng.integers([48, 78], [86, 106])
        colour = scrap(rng, face[y : y + 26, x : x + 26], SIZE, SIZE, 0.7)
    else:
        colour = scrap(rng, photos.background(rng), SIZE, SIZE)
    alpha = step(
        1 - np.hypot(X / rng.uniform(0.4, 0.8), (Y + 0.15) / rng.uniform(0.5, 0.85)), log_uniform(rng, 0.04, 0.3)
    )
    canvas.sprite(frame.place(Box(0, 0, 2, 2)), colour, alpha, 90 * alpha, 0 * alpha)
