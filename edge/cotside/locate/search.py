"""Pacing the detector's sweeps of the frame: at most one pass of the network a frame."""

from __future__ import annotations

import math
from collections.abc import Sequence

from cotside.cameras.frame import Frame
from cotside.locate.detector import Detector, Patient, Steps
from cotside.numerics.boxes import Box
from cotside.timing.pacing import Pacing, Shed

HURRY_S = 3.0  # After a start or a loss, a sweep takes a pass on every frame for this long.
IDLE_PASS_EVERY_S = 0.1  # After that, it costs about a third as much.
SHED_SLOWDOWN = 3


class Search:
    def __init__(self, detector: Detector, pacing: Pacing) -> None:
        self._detector, self._pacing = detector, pacing
        self._steps: Steps[list[Patient]] | None = None
        self._hurry_until_s = self._due_s = -math.inf

    @property
    def running(self) -> bool:
        return self._steps is not None

    def is_due(self, t_s: float) -> bool:
        return t_s >= self._due_s

    def hurry(self, t_s: float) -> None:
        """Give up any sweep that is under way, and run the next ones at full speed."""
        self._steps, self._due_s, self._hurry_until_s = None, t_s, t_s + HURRY_S

    def begin(self, views: list[Box], known: Sequence[Box]) -> None:
        """Faces at the `known` places are passed over."""
        self._steps = self._detector.search(views, known)
        next(self._steps)

    def step(self, frame: Frame) -> list[Patient] | None:
        """Take one pass. When it ends the sweep, return everyone who was found."""
        assert self._steps is not None
        shed = self._pacing.shed
        hurry = frame.t_s < self._hurry_until_s and shed < Shed.SKIN_SEARCH
        self._due_s = frame.t_s + (0 if hurry else IDLE_PASS_EVERY_S * (SHED_SLOWDOWN if shed else 1))
        try:
            self._steps.send(frame)
        except StopIteration as done:
            self._steps = None
            return done.value
        return None
