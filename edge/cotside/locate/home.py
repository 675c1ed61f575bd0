"""The memory of the patient's place, which tells a returning patient from a visitor."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cotside.locate.scene import SceneGrid
from cotside.numerics.boxes import Box

MEMORY_S = 120.0  # How long an absent patient's place is kept from others: longer than a nappy change.
# A face's width against the remembered one. In the same place, turning the head may change it more.
SAME_SIZE_IN_PLACE, SAME_SIZE_ELSEWHERE = (0.6, 1.6), (0.7, 1.4)


@dataclass(frozen=True)
class Home:
    """Where the patient was last seen, and how the scene looked when they settled there."""

    face: Box | None  # None while only skin has been seen.
    body: Box
    scene: np.ndarray
    last_scene: np.ndarray  # As it looked at the last sighting.
    seen_s: float
    infant: float | None = None
    own_skin: np.ndarray | None = None  # The cells that pulsed with the face, if that was ever read.
    vacated: bool = False  # `scene` was renewed while the patient was away.

    def holds_body(self, grid: SceneGrid) -> bool:
        return not self.vacated and grid.looks_as_before(self.body, self.last_scene)

    def admits(self, face: Box, grid: SceneGrid) -> bool:
        """A face elsewhere is a visitor's while the patient's body is still in place, or if it is of another size."""
        if grid.has_hand_on(face, self.scene):
            return False
        # A prone patient may turn over. A face that arrives while the body stays as it was is someone else's.
        if self.face is None:
            return grid.looks_as_before(face, self.scene) or not self.holds_body(grid)
        in_place = math.hypot(face.cx - self.face.cx, face.cy - self.face.cy) < self.face.w
        least, most = SAME_SIZE_IN_PLACE if in_place else SAME_SIZE_ELSEWHERE
        return least < face.w / self.face.w < most and (in_place or not self.holds_body(grid))
