"""Telling a body from an object by depth alone: a mound of a body's size, with a broad chest that rises."""

from __future__ import annotations

import cv2
import numpy as np

from cotside.breath.causes import gains_of
from cotside.breath.movement import Movement
from cotside.numerics.quantiles import median

WIDEST_BODY_MM = 500.0  # Whatever is wider than this every way is the bed, or the cot above the floor.
CHEST_HEIGHT_MM = (25.0, 350.0)  # Above the bed: from a preterm infant sunk in a nest, to an adult under a quilt.
MIN_BODY_CM2, MIN_CHEST_CM2 = 150.0, 30.0  # About those of an infant of 500 g.
MIN_CHEST_CELLS = 4  # Fewer show no shape.
# The length of a chest and belly against their width. An arm is longer, though the frame's edge may cut it short.
MAX_ELONGATION, MAX_ELONGATION_AT_EDGE = 2.5, 1.5
MOVING_GAIN = 0.3  # A cell moves with the chest if it has this share of its movement.
MOUND_EDGE = 0.4  # The mound is what stands higher than this share of the chest's height.
MIN_STILL_SHARE = 0.2  # The head, hips and limbs lie still, while an object that bobs moves all over.
MAX_FALLING = 0.2  # Against the cells that rise. An object that slides or rocks falls on one side as the other rises.


def is_body(movement: Movement, weights: np.ndarray) -> bool:
    """Whether the wave that `weights` make of the channels is the breathing of a body."""
    distance_mm, measurable = movement.surface.distance_mm, movement.surface.measurable
    if distance_mm is None or np.isnan(distance_mm).all():
        return False
    cell_mm = float(median(distance_mm[~np.isnan(distance_mm)]) * 2 * movement.centres_px[0, 0, 1] / movement.focal_px)
    gains, cell_cm2 = gains_of(movement, movement.channels @ weights)[..., 0], (cell_mm / 10) ** 2
    heights_mm = _heights_mm(distance_mm, round(WIDEST_BODY_MM / cell_mm / 2))
    chest = _joined(gains > MOVING_GAIN, weights.reshape(gains.shape) == weights.max())
    if chest.sum() < max(MIN_CHEST_CELLS, MIN_CHEST_CM2 / cell_cm2):
        return False
    height_mm = float(median(heights_mm[chest]))
    mound = _joined(heights_mm > MOUND_EDGE * height_mm, chest)
    width, length = np.sqrt(np.linalg.eigvalsh(np.cov(np.nonzero(chest), bias=True)) + 1 / 12)  # A cell's own variance.
    at_edge = chest.sum() > chest[1:-1, 1:-1].sum()
    return bool(
        CHEST_HEIGHT_MM[0] < height_mm < CHEST_HEIGHT_MM[1]
        and length < (MAX_ELONGATION_AT_EDGE if at_edge else MAX_ELONGATION) * width
        and mound.sum() * cell_cm2 > MIN_BODY_CM2
        and (np.abs(gains[mound & measurable]) < MOVING_GAIN).sum() > MIN_STILL_SHARE * (mound & measurable).sum()
        and (gains < -MOVING_GAIN).sum() < MAX_FALLING * chest.sum()
    )


def _heights_mm(distance_mm: np.ndarray, reach: int) -> np.ndarray:
    """Above the bed. Its tilt is that of the farther cells, and its level is the lowest within `reach` cells."""
    known = far = ~np.isnan(distance_mm)
    plane = np.dstack([*np.indices(distance_mm.shape), np.ones(distance_mm.shape)])
    for _ in range(3):
        heights = plane @ np.linalg.lstsq(plane[far], distance_mm[far], rcond=None)[0] - distance_mm
        far = known & (heights <= median(heights[known]))
    square = np.ones((2 * reach + 1,) * 2, np.uint8)
    return cv2.morphologyEx(np.nan_to_num(heights).astype(np.float32), cv2.MORPH_TOPHAT, square)


def _joined(cells: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Those of `cells` that are connected to any of the `seeds`."""
    count, labels = cv2.connectedComponents(cells.astype(np.uint8))
    return cells & (np.bincount(labels[seeds], minlength=count) > 0).take(labels.astype(np.intp))
