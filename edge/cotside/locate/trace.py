"""The locator for a trace, whose skin was found before it was recorded."""

from __future__ import annotations

from cotside.cameras.frame import Frame
from cotside.locate.region import Crop, Presence, Region, new_region_id


class TraceLocator:
    def __init__(self) -> None:
        self._id = new_region_id()

    def update(self, frame: Frame) -> Region:
        return Region(self._id, Presence.SEEN, "trace", crop=Crop(frame.colour))

    def after_reading(self, frame: Frame, had_rate: bool) -> Region:
        return self.update(frame)

    def end_window(self, t_s: float) -> None:
        self._id = new_region_id()

    def light_changed(self, frame: Frame) -> None:
        pass
