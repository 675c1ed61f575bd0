"""Alarms from readings. Every rate that is shown counts, and a missing rate clears nothing."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

from cotside.reading import SCHEMA, Reading

PRIORITIES = {
    "bradycardia": "high",
    "apnoea": "high",
    "tachycardia": "medium",
    "pulse_lost": "medium",
    "signal_lost": "low",
}
# Low and high heart rates. Neonatal bradycardia is by convention under 100; the rest lie outside the
# healthy 1st and 99th centiles of Fleming et al. (2011), and adults borrow from adolescents.
LIMITS_BPM = {
    "neonate": (100, 200),
    "infant": (80, 190),
    "child": (60, 160),
    "adolescent": (45, 130),
    "adult": (40, 130),
}
CLEAR_AFTER = 3  # Readings, so that one stray good value does not end an alarm.
APNOEA_WITH_BRADYCARDIA_S = 10.0  # A shorter pause counts as apnoea when the heart slows with it.


@dataclass(frozen=True)
class Limits:
    low_bpm: float
    high_bpm: float
    hysteresis_bpm: float
    bradycardia_s: float
    tachycardia_s: float
    apnoea_s: float
    signal_lost_s: float


class Alarms:
    """`active` maps each kind that is raised to the `time` of the reading that raised it.

    `unwatched` holds the kinds that could not have been raised for the last `signal_lost_s`.
    """

    def __init__(self, limits: Limits, active: dict[str, str | None] | None = None) -> None:
        self._limits, self.active = limits, dict(active or {})
        self.unwatched: list[str] = []
        self._counts: Counter[str] = Counter()  # Readings in a row that speak for raising, or clearing, each kind.
        self._watched_s: dict[str, float] = {}

    def update(self, reading: Reading) -> bool:
        """Returns whether the message has changed."""
        limits, before, hr_bpm = self._limits, self.message(), reading.hr_bpm
        self._note_watched(reading)
        self._count("signal_lost", reading, "bradycardia" in self.unwatched, hr_bpm is not None)
        vanished = reading.pulse_state == "vanished"
        self._count("pulse_lost", reading, vanished, hr_bpm is not None and not vanished)
        if hr_bpm is not None:
            low, high, margin = limits.low_bpm, limits.high_bpm, limits.hysteresis_bpm
            self._count("bradycardia", reading, hr_bpm < low, hr_bpm >= low + margin, limits.bradycardia_s)
            self._count("tachycardia", reading, hr_bpm > high, hr_bpm <= high - margin, limits.tachycardia_s)
        if reading.since_breath_s is not None:
            longest_s = (
                min(limits.apnoea_s, APNOEA_WITH_BRADYCARDIA_S) if "bradycardia" in self.active else limits.apnoea_s
            )
            # One gasp restarts the count of seconds, but only a breathing rate ends the alarm.
            self._count("apnoea", reading, reading.since_breath_s >= longest_s, reading.rr_bpm is not None)
        return self.message() != before

    def message(self) -> dict[str, Any]:
        active = [
            {"kind": kind, "priority": priority, "since": self.active[kind]}
            for kind, priority in PRIORITIES.items()
            if kind in self.active
        ]
        return {"schema": SCHEMA, "active": active} | ({"unwatched": self.unwatched} if self.unwatched else {})

    def _note_watched(self, reading: Reading) -> None:
        has_rate, sees_chest = reading.hr_bpm is not None, reading.since_breath_s is not None
        watched = {"bradycardia": has_rate, "tachycardia": has_rate, "apnoea": sees_chest}
        watched["pulse_lost"] = reading.pulse_state != "unknown" or "pulse_lost" in self.active
        self._watched_s |= {kind: reading.t_s for kind in watched if watched[kind]}
        self.unwatched = [
            kind for kind in watched if reading.t_s - self._watched_s.get(kind, 0.0) >= self._limits.signal_lost_s
        ]

    def _count(self, kind: str, reading: Reading, abnormal: bool, normal: bool, raise_after: float = 1) -> None:
        """Seconds with nothing to judge are not passed in, so they do not break a run, however many they are."""
        raised = kind in self.active
        self._counts[kind] = self._counts[kind] + 1 if (normal if raised else abnormal) else 0
        if self._counts[kind] >= (CLEAR_AFTER if raised else raise_after):
            self._counts[kind] = 0
            if raised:
                del self.active[kind]
            else:
                self.active[kind] = reading.time
