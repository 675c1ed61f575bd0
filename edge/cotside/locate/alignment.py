"""Following a crop from frame to frame, to a small fraction of a pixel."""

from __future__ import annotations

import math
from functools import cache

import cv2
import numpy as np

from cotside.numerics.boxes import Box

SIZE = 40
# A pixel this far from the key frame counts half, so a hand or an eyelid does not drag the crop.
OUTLIER_CONTRAST = 0.03
DAMPING = 0.3  # Holds the crop still along any direction in which the skin has no texture.
MAX_STEP = 0.1

Step = tuple[float, ...]  # Across and down in crop widths, growth, and turn in radians.


@cache
def _blurs(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices that reduce a crop to `SIZE` and blur it, narrowly and widely: down the columns, and along the rows.

    At this size, two products cost far less than setting up OpenCV's filters does.
    """
    reduced = cv2.resize(np.eye(side, dtype=np.float32), (side, SIZE), interpolation=cv2.INTER_AREA)
    both = np.stack([cv2.GaussianBlur(reduced, (1, 5), 1.0), cv2.blur(reduced, (1, 11))])
    return both.reshape(-1, side), both.transpose(0, 2, 1).copy()


def texture(crop: np.ndarray) -> np.ndarray:
    """Local contrast, which neither the lamp nor the pulse changes."""
    down, along = _blurs(len(crop))
    grey = np.add(cv2.cvtColor(crop, cv2.COLOR_RGB2GRAY), 4, dtype=np.float32)
    narrow, wide = (down @ grey).reshape(2, SIZE, -1) @ along
    return narrow / wide - 1


class Aligner:
    """Inverse compositional Lucas-Kanade against a key frame, for shift, turn and scale. It cannot drift."""

    def __init__(self, crop: np.ndarray) -> None:
        key = texture(crop)
        y, x = (np.indices(key.shape, np.float32) + 0.5) / SIZE - 0.5
        down, across = np.gradient(key * SIZE)
        # The Jacobian's four rows, and room for the error, so that one product gives the normal equations.
        rows = np.stack([across, down, across * x + down * y, down * x - across * y, np.zeros_like(key)])
        rows[:, [0, 1, -2, -1]] = rows[:, :, [0, 1, -2, -1]] = 0  # The blur is unsound at the rim.
        self._key, self._rows = key.ravel(), rows.reshape(5, -1)
        self._key_power = float(self._key @ self._key)
        self._damping = DAMPING * SIZE / OUTLIER_CONTRAST**2 * np.eye(4, dtype=np.float32)

    def measure(self, crop: np.ndarray) -> tuple[Step, float]:
        """The correction to the crop, and how like the key frame it is."""
        seen, rows = texture(crop).ravel(), self._rows
        error = np.subtract(self._key, seen, out=rows[4])
        normal = rows[:4] / (OUTLIER_CONTRAST**2 + error * error) @ rows.T
        step = cv2.solve(normal[:, :4] + self._damping, normal[:, 4:])[1].ravel().tolist()
        match = float(seen @ self._key) / (math.sqrt(float(seen @ seen) * self._key_power) + 1e-9)
        return tuple(max(-MAX_STEP, min(part, MAX_STEP)) for part in step), match


def corrected(box: Box, step: Step) -> Box:
    across, down, growth, turn = step
    return box.place(Box(across, down, 1 + growth, 1 + growth, math.degrees(turn), box.confidence))
