"""When a reading was taken, and whether it is live. A broker can hold it back, and a box's clock can be wrong."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

LIVE_WITHIN_S = 5.0
CLOCK_TOLERANCE_S = 10.0  # A box's clock that is this near the server's is believed. Delivery can take half of it.
LIVE_PACE_S = (0.25, 3.0)  # Live readings come about a second apart, and queued ones all at once.
EARLIEST_S = datetime(2026, 1, 1, tzinfo=timezone.utc).timestamp()  # No cotside is older.


def parse_time(text: object) -> float | None:
    with suppress(ValueError, OverflowError):
        if isinstance(text, str) and (moment := datetime.fromisoformat(text.replace("Z", "+00:00"))).tzinfo:
            return moment.timestamp()
    return None


@dataclass
class BoxClock:
    """What one bed's live readings have shown of its box's clock. Times are the server's, in seconds since 1970."""

    boot: str | None = None
    started_s: float = 0.0  # When that boot's `t_s` was 0.
    error_s: float = 0.0  # To be added to the box's time.
    _last_vitals_s: float = -math.inf

    def is_live(self, reading: dict[str, Any], now_s: float, unexpired: bool) -> bool:
        """For each reading on `vitals`. `unexpired` says that the broker would have dropped it, were it old."""
        gap_s, self._last_vitals_s = now_s - self._last_vitals_s, now_s
        stamped_s = parse_time(reading["time"])
        error_s = 0.0 if stamped_s is None else now_s - stamped_s
        live = unexpired or abs(error_s) <= LIVE_WITHIN_S or LIVE_PACE_S[0] <= gap_s <= LIVE_PACE_S[1]
        wrong_clock = abs(error_s) > CLOCK_TOLERANCE_S
        if live and (unexpired or wrong_clock) and reading["t_s"] is not None:
            self.boot, self.started_s, self.error_s = reading["boot"], now_s - reading["t_s"], wrong_clock * error_s
        return live

    def place(self, reading: dict[str, Any], now_s: float) -> float | None:
        """When it was taken, or None if nothing tells. `t_s` holds even where the box's clock has been stepped."""
        stamped_s = parse_time(reading["time"])
        if self.boot is not None and reading["boot"] == self.boot and reading["t_s"] is not None:
            counted_s = self.started_s + reading["t_s"]
            if stamped_s is None or abs(stamped_s - counted_s) > CLOCK_TOLERANCE_S:
                return _plausible(counted_s, now_s)
        return _plausible(stamped_s, now_s)

    def place_time(self, text: object, now_s: float) -> float | None:
        stamped_s = parse_time(text)
        return None if stamped_s is None else _plausible(stamped_s + self.error_s, now_s)


def _plausible(at_s: float | None, now_s: float) -> float | None:
    return at_s if at_s is not None and EARLIEST_S <= at_s <= now_s + CLOCK_TOLERANCE_S else None
