"""Undoing the fall of the camera's own light with distance, which makes any movement towards it look like a pulse."""

from __future__ import annotations

import numpy as np

from cotside.cameras.frame import Frame
from cotside.numerics import spectra
from cotside.numerics.boxes import Box, cut
from cotside.numerics.quantiles import median

SIDE = 32  # Depth pixels a side. A thousand of them average the sensor's noise to well under a tenth of a millimetre.
FEWEST_VALID = 0.2  # Of those pixels.
EDGE_MM = 15.0  # A pixel that has moved this much more than the rest is on an edge, or under a hand.
MAX_EXPONENT = 2.5  # Light falls with the square of distance at most. Gamma makes it about the first power.


class Rangefinder:
    """Measures one region's distance against its first shape, so that pixels that drop out add no noise."""

    def __init__(self) -> None:
        self._shape_mm = np.zeros((SIDE, SIDE), np.float32)
        self._first_mm = self._moved_mm = 0.0

    def log_distance(self, frame: Frame, box: Box) -> float | None:
        """The logarithm of the distance over the first distance."""
        if frame.depth_mm is None:
            return None
        place = box.scaled(frame.depth_mm.shape[1] / frame.colour.shape[1])
        depth_mm = cut(frame.depth_mm, place, SIDE, smooth=False).astype(np.float32)
        valid = depth_mm > 0
        if valid.mean() < FEWEST_VALID:
            return None
        self._first_mm = self._first_mm or float(median(depth_mm[valid]))
        self._shape_mm = np.where(valid & (self._shape_mm == 0), depth_mm - self._moved_mm, self._shape_mm)
        moved_mm = (depth_mm - self._shape_mm)[valid]
        typical_mm = np.partition(moved_mm, len(moved_mm) // 2)[len(moved_mm) // 2]
        self._moved_mm = float(moved_mm[np.abs(moved_mm - typical_mm) < EDGE_MM].mean())
        return float(np.log(max(1 + self._moved_mm / self._first_mm, 0.01)))


def at_fixed_distance(patches: np.ndarray, log_distance: np.ndarray) -> np.ndarray:
    """Each patch's exponent is fitted, since gamma is unknown, and since depth that is only noise must add none."""
    logs = np.log(patches + 1).reshape(len(patches), -1)
    nearing = -spectra.detrended(log_distance)
    exponents = np.clip(nearing @ spectra.detrended(logs) / (nearing @ nearing + 1e-12), 0, MAX_EXPONENT)
    gains = np.exp((log_distance - log_distance[-1])[:, None] * exponents).reshape(patches.shape)
    return (patches * gains).astype(np.float32)
