"""Painting the other people at a phantom's cot."""

from __future__ import annotations

import numpy as np

from cotside.numerics.boxes import Box
from cotside_calibration.phantom.bodies import paint_limb, skin_texture
from cotside_calibration.phantom.canvas import Canvas, Rng
from cotside_calibration.phantom.clips import Visitor
from cotside_calibration.phantom.fabrics import fabric
from cotside_calibration.phantom.photos import Photos
from cotside_calibration.phantom.scenes import Pose, Scene, paint_patient
from cotside_calibration.phantom.skin import skin_colour

# Shoulder, elbow and wrist, in the patient's face squares.
ARMS = {"hand": [(0.5, -6), (0.1, -2.5), (0, -0.6)], "hand-on-chest": [(7, 1.0), (3, 1.9), (0.6, 1.7)]}
HEAD = Box(0, -0.2, 1.5, 1.7)
LEANING_MM = 150.0  # How far above the patient a leaning adult is.


def paint_visitor(
    rng: Rng, scene: Scene, visitor: Visitor, melanin: float, photos: Photos | None
) -> tuple[Canvas, Box | None]:
    """The visitor alone, and their thorax unless only an arm is in view."""
    square, (height, width) = scene.square, scene.cot.alpha.shape
    if visitor.part in ARMS:
        canvas, skin = scene.cot.blank(), skin_texture(rng, skin_colour(rng, melanin))
        sleeve = fabric(rng, photos, 64) if visitor.sleeved else None
        paint_limb(rng, canvas, square, np.array(ARMS[visitor.part]), skin, sleeve, 1.1, height_mm=200)
        return canvas, None
    side, left = visitor.size * square.w, square.cx < width / 2
    if visitor.part == "twin":
        place = Box(width - square.cx, square.cy, square.w, square.h, square.angle_deg)
    elif visitor.part == "leaning":
        place = square.place(Box(0.1, -0.15, visitor.size, visitor.size, 170))
    else:
        margin = max(0.14 * width, 0.6 * side)
        place = Box(width - margin if left else margin, 0.4 * height, side, side)
    if photos is not None:
        photos = photos.aged("0-2") if visitor.part == "twin" else photos.aged("20-29", "30-39", "40-49")
    other = paint_patient(rng, scene.cot, place, Pose(asleep=False, adult=visitor.part != "twin"), melanin, photos)
    if visitor.part == "leaning":
        other.patient.height_mm += LEANING_MM * (other.patient.alpha > 0.5)
    else:  # An outstretched arm passes under the patient's head, and leaves the face in view.
        head = square.place(HEAD).contains(*np.indices((height, width))[::-1]) & (scene.patient.alpha > 0.5)
        for plane in (other.patient.colour, other.patient.alpha, other.patient.height_mm, other.patient.skin):
            plane[head] = 0
    return other.patient, other.thorax
