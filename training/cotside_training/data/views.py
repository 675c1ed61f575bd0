"""Training views for the detector: the kinds of window that the runtime's search cuts from a frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from cotside.locate.views import chest_view, close_view, cut_view, view_tensor
from cotside.numerics.boxes import Box
from cotside_calibration.phantom.canvas import Rng, log_uniform, mix
from cotside_calibration.phantom.stills import Still, night_vision, relight

NOISE = np.random.default_rng(0).standard_normal(1 << 20).astype(np.float32)
UNLABELLED = -1  # In place of `present` or `infant`. In the first row, it marks a frame that only leads up to a label.
ABSENT = (0, 0, 0, 1, 1, 0, UNLABELLED)
MIRROR = np.array([1, -1, 1, 1, 1, -1, 1], np.float32)
NIGHT_SHARE, PLAIN_SHARE = 0.15, 0.25  # Of views: in infrared, and in the scene's own light. The rest are relit.
COARSE_SHARE = 0.1  # Views that are enlarged from few pixels, as a close view of a small face is.


@dataclass
class Sample:
    clip: np.ndarray  # (T, 4, S, S)
    # (T, 4, 7): the face and thorax of the patient, and then of a neighbour. Each is: present, centre x and y, width
    # and height in views, angle in radians, and infant.
    boxes: np.ndarray
    view: Box  # Of the last frame, in its scene's pixels.
    mirrored: bool


def sample(
    rng: Rng, stills: Sequence[Still], frames: int, size: int, *, view: Box | None = None,
    mirrored: bool | None = None, depth_share: float = 0.25, steady: bool = False, neighbour: Still | None = None,
) -> Sample:  # fmt: skip
    """A clip that ends on the last of `stills`. A single still becomes a clip through a slowly moving view.

    Unless it is `steady`, the patient is now and then gone part-way through. A `neighbour` is shown beside the patient.
    """
    last = stills[-1]
    view, seed = view or choose_view(rng, last), rng.integers(1 << 32)
    with_depth = rng.random() < depth_share and neighbour is None
    mirrored = rng.random() < 0.5 if mirrored is None else mirrored
    noise = log_uniform(rng, 0.2, 4)
    clip, boxes = [], []
    for frame, still in enumerate(([stills[0]] * frames + list(stills))[-frames:]):
        if frame and not steady and rng.random() < 0.4 / frames:
            view = choose_view(rng, replace(last, face=None))
        elif frame and not steady:
            x, y = rng.normal(0, log_uniform(rng, 0.001, 0.04), 2)
            view = view.place(Box(x, y, 1, 1, rng.normal(0, 2)))
        colour, depth = cut_view(still.colour, still.depth_mm if with_depth else None, view, size)
        rows = np.array([*_rows(view, still), ABSENT, ABSENT], np.float32)
        clip_rng = np.random.default_rng(seed)  # The neighbour, light and focus are the same in every frame.
        if neighbour and neighbour.face and still.face:
            colour, rows = _beside(clip_rng, colour, rows, neighbour, neighbour.face)
        colour = _camera(clip_rng, colour)
        grain = np.resize(NOISE[(start := rng.integers(NOISE.size // 2)) : start + colour.size], colour.shape)
        tensor = view_tensor(cv2.addWeighted(colour, 1, grain, noise, 0, dtype=cv2.CV_8U), depth)
        if still is not last:
            rows[:, 0] = UNLABELLED
        clip.append(tensor[..., ::-1] if mirrored else tensor)
        boxes.append(rows * MIRROR if mirrored else rows)
    return Sample(np.stack(clip), np.stack(boxes), view, mirrored)


def choose_view(rng: Rng, still: Still) -> Box:
    height, width = still.colour.shape[:2]
    kind, face = rng.random(), still.face
    if face is None and still.thorax is not None and kind < 0.5:  # The close view of a body whose face is hidden.
        return chest_view(still.thorax.place(_miss(rng)))
    if face is not None and kind < 0.54:  # A close view of the face or the chest, aimed by a rough or a good proposal.
        miss = _miss(rng)
        if kind < 0.14 and still.thorax is not None:
            return chest_view(still.thorax.place(miss))
        return close_view(face.place(miss), rng.uniform(0.85, 1.45))
    if face is not None and kind < 0.87:  # A search view, with the face anywhere in it.
        widest = max(width, height, 1.11 * face.h)
        side = log_uniform(rng, max(1.6 * face.h, min(90, widest)), max(1.6 * face.h, min(widest, 11 * face.h)))
        centre = np.array([face.cx, face.cy]) + rng.uniform(-1, 1, 2) * (side / 2 - 0.35 * face.h)
        middle = np.array([width, height]) / 2
        slack = np.abs(middle - side / 2)  # Like the search, keep as much of the view in frame as can be.
        x, y = np.clip(centre, middle - slack, middle + slack)
        return Box(x, y, side, side, float(90 * rng.integers(4) + rng.choice([0, rng.uniform(-45, 45)])))
    if face is not None and kind < 0.95:  # An ear, a hand or a knee, looked at as if it were a face.
        x, y, size = rng.normal(0, 1), rng.normal(1, 1.2), log_uniform(rng, 0.35, 1)
        return close_view(face.place(Box(x, y, size, size, rng.uniform(-180, 180))))
    # Anywhere: what a false proposal leads to.
    side = max(width, height) * log_uniform(rng, 0.3, 1.0 if rng.random() < 0.85 else 2.5)
    return Box(rng.uniform(0.2, 0.8) * width, rng.uniform(0.2, 0.8) * height, side, side, rng.uniform(-180, 180))


def _miss(rng: Rng) -> Box:
    """How far a proposal is from the true box, in that box's units."""
    error = rng.choice([0.35, 1.0])
    size = np.exp(rng.normal(0, 0.2 * error))
    x, y = rng.normal(0, 0.16 * error, 2)
    return Box(x, y, size, size, rng.normal(0, 32 * error))


def _beside(rng: Rng, colour: np.ndarray, rows: np.ndarray, other: Still, face: Box) -> tuple[np.ndarray, np.ndarray]:
    """The view with another scene beyond a straight seam, so that each face must be given its own age."""
    size, own_h, turn = len(colour), float(rows[0, 4]), rng.uniform(0, 2 * math.pi)
    other_h, towards = min(0.6, own_h * log_uniform(rng, 0.6, 2.2)), np.array([math.cos(turn), math.sin(turn)])
    seam = rows[0, 1:3] @ towards + own_h * rng.uniform(0.55, 1.0)
    x, y = rows[0, 1:3] + towards * (seam - rows[0, 1:3] @ towards + other_h * rng.uniform(0.45, 0.8))
    side = face.h / other_h
    view = Box(face.cx, face.cy, side, side, rng.uniform(-180, 180)).place(Box(-x, -y, 1, 1))
    across = (np.arange(size) + 0.5) / size - 0.5
    beyond = (across * towards[0] + across[:, None] * towards[1] - seam) / log_uniform(rng, 0.005, 0.06)
    rows = np.array([*rows[:2], *_rows(view, other)], np.float32)
    for thorax, sign in ((rows[1], 1), (rows[3], -1)):
        if thorax[0] > 0 and (covered := sign * (thorax[1:3] @ towards - seam) / thorax[4]) > -0.15:
            thorax[0] = 0 if covered > 0.4 else UNLABELLED
    return mix(colour, cut_view(other.colour, None, view, size)[0], np.clip(beyond + 0.5, 0, 1)), rows


def _camera(rng: Rng, colour: np.ndarray) -> np.ndarray:
    focus = rng.random()
    if focus < 0.3:
        soft = cv2.GaussianBlur(colour, (0, 0), rng.uniform(0.4, 1.0))
        colour = soft if focus < 0.07 else cv2.addWeighted(colour, 1.8, soft, -0.8, 0)
    elif focus < 0.3 + COARSE_SHARE:
        shrink = rng.uniform(0.4, 0.8)
        colour = cv2.resize(
            cv2.resize(cv2.GaussianBlur(colour, (3, 3), 0.6), None, fx=shrink, fy=shrink), colour.shape[1::-1]
        )
    light = rng.random()
    if light < NIGHT_SHARE:
        return night_vision(rng, colour)
    return colour if light > 1 - PLAIN_SHARE else relight(rng, colour)


def _rows(view: Box, still: Still) -> list[tuple[float, ...]]:
    rows: list[tuple[float, ...]] = [ABSENT, ABSENT if still.thorax_labelled else (UNLABELLED, *ABSENT[1:])]
    for kind, box in enumerate((still.face, still.thorax)):
        if box is not None:
            seen, infant = view.relative(box), UNLABELLED if still.infant is None else still.infant
            rows[kind] = (1, seen.cx, seen.cy, seen.w, seen.h, math.radians(seen.angle_deg), infant)
    return rows
