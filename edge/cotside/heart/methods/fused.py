"""The default method: the student and the classical mix, tracked together over time."""

from __future__ import annotations

from collections import deque

import numpy as np

from cotside.engines import Engine
from cotside.heart.false_pulses import Rhythms, without_disturbances
from cotside.heart.harmonics import SUBHARMONICS, fundamental, series_power, with_second_harmonic
from cotside.heart.methods.base import Pulse
from cotside.heart.methods.student import Student
from cotside.heart.mix import Mix, mix
from cotside.heart.rate_filter import RateFilter, mean_rate
from cotside.numerics import spectra
from cotside.sample.window import Window

RECENT = 120  # Frames. The last four seconds show a change of rate while the window as a whole still hides it.
FULL_POWER = 2.0  # Of a clean pulse in the mix, and of the student's wave when it is sure.
# The log likelihood of full power. The recent power counts as its fourth power, so that a student who is sure of a
# new rate overrules any history in two seconds, and one who is guessing moves nothing.
WHOLE_WEIGHT, RECENT_WEIGHT, MIX_WEIGHT = 1.5, 6.0, 5.0
# Real skin's noise rises below about 50 bpm, so the same power there is less evidence.
WHITENING = spectra.BPM**2 / (spectra.BPM**2 + 50**2)
# A sudden change is a move of this much within the window, in bpm and as a share, that shows with at least this power.
CHANGE_BPM, CHANGE_SHARE, CHANGE_POWER = 10.0, 0.15, 0.8
CHANGE_S = 6
ABANDONED = 0.25  # The tracked rate has under this share of the power of the strongest recent line.
CLEAN_POWER = 1.6  # A pulse this strong is timed well by one window. A weaker one is averaged with the last rate,
MIN_GAIN = 0.25  # though never so heavily that the rate trails by more than three seconds.


class Fused(Student):
    """Both read patches cleared of movement and light. An unsure student's wave shrinks, and the mix then leads."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self._filter = RateFilter()
        self._rates_bpm: deque[float] = deque(maxlen=CHANGE_S)  # What a change is measured from.
        self._last_bpm: float | None = None  # If the whole window gave it, which makes it fit to average with.

    def read(self, window: Window, rhythms: Rhythms) -> Pulse | None:
        window = without_disturbances(window, rhythms)
        wave = self.wave(window)
        if wave is None:
            return None
        wave, classical = wave[-window.judged :], mix(window)
        whole, recent = spectra.power(wave), spectra.power(wave[-RECENT:])
        evidence = (
            WHOLE_WEIGHT * whole / FULL_POWER
            + RECENT_WEIGHT * (recent / FULL_POWER) ** 4
            + MIX_WEIGHT * with_second_harmonic(WHITENING * classical.power) / FULL_POWER
        )
        self._filter.update(np.where(rhythms.either, 0, evidence))
        tracked, log_odds = self._filter.likeliest()
        # The mix follows the strongest line, which may be a harmonic. The student was taught the fundamental.
        preferred = max((tracked / k for k in (1, *SUBHARMONICS)), key=lambda bpm: whole[spectra.nearest(bpm)])
        if preferred != tracked and fundamental(classical.plain, tracked) == preferred:
            tracked = preferred
        now = spectra.peak_bpm(recent, spectra.nearest(tracked), 12)
        if recent[spectra.nearest(now)] < ABANDONED * recent.max():  # The filter's memory must not delay a fall.
            now = spectra.peak_bpm(recent)
        if self._has_changed(now, recent, classical):
            pulse = Pulse(now, wave[-RECENT:], classical, log_odds, jumped=True)
        else:
            steady = self._averaged(mean_rate(wave + classical.wave, tracked), classical)
            pulse = Pulse(steady, wave, classical, log_odds)
        # Four-second rates scatter, and two of them could pass for another change, and so on without end.
        has_caught_up = pulse.jumped and abs(now - tracked) <= CHANGE_BPM
        self._rates_bpm.append(tracked if has_caught_up else pulse.bpm)
        self._last_bpm = None if pulse.jumped else pulse.bpm
        return pulse

    def _has_changed(self, bpm: float, recent: np.ndarray, classical: Mix) -> bool:
        """Four seconds time a weak pulse badly, so they are used only if the student and the mix both show a jump."""
        if all(abs(bpm - earlier) <= max(CHANGE_BPM, CHANGE_SHARE * bpm) for earlier in self._rates_bpm):
            return False
        in_mix = series_power(spectra.power(classical.wave[-RECENT:]), bpm)
        return bool(min(recent[spectra.nearest(bpm)], in_mix) > CHANGE_POWER)

    def _averaged(self, bpm: float, classical: Mix) -> float:
        if (last := self._last_bpm) is None or abs(bpm - last) > CHANGE_BPM:
            return bpm
        return last + max(MIN_GAIN, min(series_power(classical.power, bpm) / CLEAN_POWER, 1)) * (bpm - last)
