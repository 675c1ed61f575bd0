"""Which cells may show the patient's chest, and which show other people."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from cotside.breath.cells import NEIGHBOURS
from cotside.breath.movement import WINDOW_S
from cotside.locate.person import Person
from cotside.locate.region import Presence, Region
from cotside.numerics.boxes import Box

TRUNK = Box(0, 1.5, 4.0, 3.0)  # In face boxes. However the neck is bent, the shoulders and belly lie in here.
AROUND_CHEST = Box(0, 0, 1.4, 1.4)  # In chest boxes. The belly, and any bedding on it, move with the chest.
# Beyond these, in face boxes and in chest boxes, little moves with the patient's breath.
FACE_REACH, CHEST_REACH = Box(0, 1.5, 4, 5), Box(0, 0, 2, 2)
ENTRANCE_CELLS = 2  # The width of the frame's edge.
OFF_CHEST = 0.4  # The preference for the rest of the trunk.
FACE_RADIUS = 0.6  # Face heights. Sucking and blinking have rhythms of their own.
REST_OF_BODY = Box(0, 0.75, 1.4, 2.7)  # In another person's box. Their body goes on below it.
BODY_MEMORY_S = 5.0  # This bridges a sweep that missed the body, and is too short to find a rate after it has gone.


@dataclass(frozen=True)
class Places:
    """A value for each cell."""

    preference: np.ndarray  # From 0 where the patient's chest cannot be, to 1 where it most likely is.
    others: np.ndarray  # Whether it shows other people's movement, and none of the patient's.
    entrances: np.ndarray  # Whether it is at the frame's edge and out of the patient's reach, where an arm comes in.

    def near(self, cells: np.ndarray) -> Places:
        """The same, for a chest that is known to be in `cells` or beside them."""
        beside = cv2.dilate(cells.astype(np.uint8), NEIGHBOURS) > 0
        return replace(self, preference=self.preference * beside, others=self.others & ~beside)


class ChestArea:
    """It remembers where the patient lay while they are hidden, and where others were while the window shows them."""

    def __init__(self) -> None:
        self._face: Box | None = None
        self._thorax: Box | None = None
        self._body_s = -math.inf
        self._others_s: np.ndarray = np.zeros((0, 0))  # When each cell last showed someone else.

    def has_body(self, t_s: float) -> bool:
        return t_s - self._body_s < BODY_MEMORY_S

    def note(self, t_s: float, region: Region) -> None:
        if region.presence in (Presence.SEEN, Presence.HIDDEN):
            self._body_s = t_s
        if region.face is not None or region.thorax is not None:
            self._face, self._thorax = region.face, region.thorax
        elif not self.has_body(t_s):
            self._face = self._thorax = None

    def places(self, t_s: float, region: Region, centres_px: np.ndarray) -> Places:
        x, y = centres_px[..., 0], centres_px[..., 1]
        face, cell = self._face, float(2 * centres_px[0, 0].max())

        def touched(*boxes: Box) -> np.ndarray:
            """The cells that reach into any of the boxes."""
            grown = [replace(box, w=box.w + cell, h=box.h + cell).contains(x, y) for box in boxes]
            return np.any([np.zeros(x.shape, bool), *grown], axis=0)

        chest = Person(face, self._thorax).body if face else self._thorax
        own = touched(chest.place(AROUND_CHEST)) if chest else touched()
        preference = own.astype(float) if chest else np.ones(x.shape)
        if face is not None:
            preference = np.maximum(preference, OFF_CHEST * touched(face.place(TRUNK)))
            preference *= np.hypot(x - face.cx, y - face.cy) > FACE_RADIUS * face.h
        if region.zone is not None:
            preference *= region.zone.contains(x, y)
        if self._others_s.shape != x.shape:
            self._others_s = np.full(x.shape, -math.inf)
        self._others_s[touched(*(box.place(REST_OF_BODY) for box in region.others))] = t_s
        # The patient's own chest yields only to someone who is seen over it now.
        others = (t_s - self._others_s < WINDOW_S) & ~own
        reach = [face.place(FACE_REACH)] if face else []
        entrances = ~touched(*reach, chest.place(CHEST_REACH)) if chest else touched()
        entrances[ENTRANCE_CELLS:-ENTRANCE_CELLS, ENTRANCE_CELLS:-ENTRANCE_CELLS] = False
        return Places(preference * ~others * ~touched(*region.others), others, entrances)
