"""Frame times: counting from the first frame, noticing gaps, and saying which whole seconds have ended."""

from __future__ import annotations

import math
from dataclasses import dataclass

from cotside.cameras.frame import Frame
from cotside.errors import InputError

LOST_AFTER_S = 1.0  # A longer gap between frames ends the measurement; a shorter one is bridged.
END_SLACK_S = 0.07  # A recording of N seconds has its last frame just before N.
LONGEST_GAP_S = 366 * 86400.0  # A gap of over a year means that the times are not in seconds.


@dataclass(frozen=True)
class Arrival:
    frame: Frame  # Its time counts from the start.
    lost: range  # The seconds before it that had no frames.
    continuous: bool  # Whether it carries on from the last frame, with no gap and at the same size.


class Timeline:
    """Time counts from `start_s` on the frames' own clock, or else from the first frame."""

    def __init__(self, start_s: float | None = None) -> None:
        self._start_s = start_s
        self._last: Frame | None = None
        self._step_s = 0.0
        self._ended = 0

    def place(self, frame: Frame) -> Arrival | None:
        """None for a frame that is out of order."""
        self._start_s = frame.t_s if self._start_s is None else self._start_s
        frame, last = frame.at(round(frame.t_s - self._start_s, 6)), self._last
        step_s = frame.t_s - (last.t_s if last else 0.0)
        if last is not None and step_s <= 0:
            return None
        if step_s > LONGEST_GAP_S:
            raise InputError(f"frame times jump by {step_s:g} s; give t_s in seconds")
        self._last, self._step_s = frame, step_s if last else 0.0
        if step_s > LOST_AFTER_S:
            return Arrival(frame, self._take_until(math.ceil(frame.t_s) - 1), continuous=False)
        return Arrival(frame, range(0), last is not None and frame.colour.shape == last.colour.shape)

    def ended(self, at_end: bool = False) -> range:
        """The seconds that the last frame has completed. At the end of a recording, one frame may be missing."""
        if self._last is None:
            return range(0)
        return self._take_until(self._last.t_s + (min(1.5 * self._step_s, END_SLACK_S) if at_end else 0.0))

    def _take_until(self, t_s: float) -> range:
        seconds = range(self._ended + 1, math.floor(t_s) + 1)
        self._ended += len(seconds)
        return seconds
