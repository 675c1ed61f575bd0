"""From a window of patch colours to a heart rate, or to the reason that there is none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cotside.cameras.frame import MIN_FPS
from cotside.reading import Status
from cotside.regions.light import DARK_LEVEL
from cotside.vitals import spectra
from cotside.vitals.confidence import probability
from cotside.vitals.evidence import Evidence
from cotside.vitals.false_pulses import find_rhythms, is_one_colour
from cotside.vitals.history import RATE_HZ
from cotside.vitals.methods.base import Method
from cotside.vitals.window import Recorder, Window

MIN_CONFIDENCE = 0.8
MIN_FILLED_S = 5.0  # Two and a half beats of the slowest heart.
MAX_COVERED = 0.75
RESTLESS = 0.02  # Region widths of movement in the pulse's band, above which it gets the blame for a poor signal.
DIM_LEVEL = 30.0  # Likewise the light, in grey levels of green.
OUT_OF_RANGE_BPM = 1.5  # An estimate this near a limit is shown at the limit; one further out is not shown.


@dataclass(frozen=True)
class Estimate:
    """`bpm` is the best guess even when the status withholds it, so that confidence can be calibrated."""

    status: Status
    bpm: float | None = None
    confidence: float = 0.0
    signs: np.ndarray | None = None
    wave: np.ndarray | None = None


class HeartReader:
    """Follows one region."""

    def __init__(self, method: Method, weights: np.ndarray, min_confidence: float = MIN_CONFIDENCE) -> None:
        self.method, self._weights, self._min_confidence = method, weights, min_confidence
        self.recorder = Recorder(method.frames, method.grid)
        self._evidence = Evidence()

    def read(self, window: Window) -> Estimate:
        if status := _unfit(window):
            return Estimate(status)
        rhythms = find_rhythms(window)
        pulse = self.method.read(window, rhythms)
        if pulse is None:
            return Estimate(_blame(window))
        signs = self._evidence.signs(window, pulse)
        if status := rhythms.objection(pulse.bpm):
            return Estimate(status)
        bpm = float(np.clip(pulse.bpm, spectra.MIN_BPM, spectra.MAX_BPM))
        if abs(bpm - pulse.bpm) > OUT_OF_RANGE_BPM or is_one_colour(window, bpm):
            return Estimate(_blame(window))
        confidence = probability(self._weights, signs)
        return Estimate(
            "ok" if confidence >= self._min_confidence else _blame(window), bpm, confidence, signs, pulse.wave
        )


def _level(window: Window) -> float:
    return float(np.percentile(window.patches[-1, ..., 1], 70))


def _unfit(window: Window) -> Status | None:
    if _level(window) < DARK_LEVEL:
        return "low_light"
    if window.filled < MIN_FILLED_S * RATE_HZ:
        return "warming_up"
    if np.ptp(window.patches[-1], axis=-1).max() < 0.5:  # A camera in its grey night mode.
        return "low_light"
    if window.covered > MAX_COVERED:
        return "motion" if _blame(window) == "motion" else "occluded"
    frozen = not np.ptp(window.patches[-60:], axis=0).any()  # A stalled camera repeats its last picture.
    return "low_signal" if frozen or window.fps < 0.9 * MIN_FPS else None


def _blame(window: Window) -> Status:
    if window.path is not None and spectra.detrended(window.path[-window.lately :]).std(0).max() > RESTLESS:
        return "motion"
    if window.covered > 0.3:
        return "occluded"
    return "low_light" if _level(window) < DIM_LEVEL else "low_signal"
