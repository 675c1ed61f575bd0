"""Noticing an arm that reaches into the cot from outside the picture."""

from __future__ import annotations

import cv2
import numpy as np

from cotside.light.brightness import is_dark
from cotside.locate.scene import SceneGrid
from cotside.numerics.boxes import Box

# The share by which the remembered scene moves towards the present one each second. Under an arm it moves so slowly
# that a hand can rest for many minutes, and yet bedding that was taken for an arm is forgiven in the end.
RENEWAL, RENEWAL_UNDER_ARM = 0.15, 0.002
SKIN_CELLS = 2  # A sleeve may be of any colour, but it ends in a hand.


class ArmWatch:
    def __init__(self, grid: SceneGrid) -> None:
        self._grid, self._before = grid, grid.latest
        self.cells = np.zeros(grid.shape, bool)
        self.areas: tuple[Box, ...] = ()

    def update(self, reach: Box | None = None, touched: Box | None = None) -> None:
        """Called once a second. An arm must enter beyond the patient's own `reach`, and come to `touched`."""
        grid = self._grid
        self.cells = np.zeros(grid.shape, bool)
        changed = grid.changed_since(self._before)
        if reach is not None and touched is not None and changed.any() and not is_dark(grid.latest):
            hands = grid.inside(touched) & grid.skin_coloured()
            for part in grid.entering(changed, ~grid.inside(reach)):
                if (part & hands).sum() >= SKIN_CELLS:
                    self.cells |= part
        renewal = np.where(self.cells, RENEWAL_UNDER_ARM, RENEWAL)[..., None]
        self._before = self._before + renewal * (grid.latest - self._before)
        count, labels = cv2.connectedComponents(self.cells.astype(np.uint8))
        self.areas = tuple(grid.box_round(labels == label) for label in range(1, count))
