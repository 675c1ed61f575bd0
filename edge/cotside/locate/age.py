"""Telling an infant from an adult: by the look of the face, and by its size where there is depth."""

from __future__ import annotations

import math

from cotside.cameras.frame import Frame
from cotside.numerics.boxes import Box, cut
from cotside.numerics.quantiles import median

# From forehead to chin, a newborn's face is about 100 mm tall, a two-year-old's 145 mm and an adult's 185 mm.
BORDERLINE_FACE_MM = 160.0
SIZE_SLOPE = 12.0  # Log odds for each unit of log size: a box a tenth too tall or short is worth about one.
# Size settles a doubtful look, but never overturns a sure one, since a box or a depth can be wrong.
MAX_SIZE_LOG_ODDS = 2.5
MIN_VALID_DEPTH = 0.5  # Of the middle of the face.


def face_height_mm(face: Box, frame: Frame) -> float | None:
    """None without depth on the face, or without the camera's focal length."""
    if frame.depth_mm is None or not frame.focal_px:
        return None
    middle = face.place(Box(0, 0, 0.5, 0.5)).scaled(frame.depth_mm.shape[1] / frame.colour.shape[1])
    depth_mm = cut(frame.depth_mm, middle, 8, smooth=False)
    valid = depth_mm[depth_mm > 0]
    if valid.size < MIN_VALID_DEPTH * depth_mm.size:
        return None
    return face.h * float(median(valid)) / frame.focal_px


def infant_probability(by_look: float, face: Box, frame: Frame) -> float:
    """The network's probability, with its odds multiplied by those of the face's size."""
    height_mm = face_height_mm(face, frame)
    if height_mm is None:
        return by_look
    log_odds = SIZE_SLOPE * math.log(BORDERLINE_FACE_MM / height_mm)
    weighted = by_look * math.exp(min(max(log_odds, -MAX_SIZE_LOG_ODDS), MAX_SIZE_LOG_ODDS))
    return weighted / (weighted + 1 - by_look)
