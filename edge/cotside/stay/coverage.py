"""Whether a signal is there often enough for an event in it to be caught."""

from __future__ import annotations

# A second with the signal makes up for this many without, so the balance tips at a share of one second in three.
MAKES_UP_S = 2.0
REGAINED_AFTER_S = 10.0  # Of unbroken signal. A burst of a few seconds must not clear an alarm that would come back.


class Coverage:
    """A leaky bucket of missing seconds, with hysteresis: the signal is lost when it fills, and back when it drains.

    A plain share over a window cannot both notice scarce rates and let a dropout of just under `lost_after_s` pass.
    """

    def __init__(self, lost: bool = False) -> None:
        self.lost = lost
        self._missing_s = MAKES_UP_S * REGAINED_AFTER_S * lost

    def update(self, seen_s: float, missed_s: float, lost_after_s: float) -> None:
        self._missing_s = max(0.0, self._missing_s + missed_s - MAKES_UP_S * seen_s)
        to_regain_s = MAKES_UP_S * REGAINED_AFTER_S
        if self.lost:
            self.lost, self._missing_s = self._missing_s > 0, min(self._missing_s, to_regain_s)
        elif self._missing_s >= lost_after_s:
            self.lost, self._missing_s = True, to_regain_s
