"""The rate over time: a Bayesian filter on the grid of rates."""

from __future__ import annotations

import math

import numpy as np

from cotside.numerics import spectra
from cotside.numerics.resampling import PULSE_HZ
from cotside.numerics.spectra import BPM

DRIFT_SHARE = 0.013  # How far a rate wanders in a second, as a share of itself.
JUMP_CHANCE = 0.002  # That it has gone anywhere at all, as in a bradycardia.
PEAK_BPM = 8  # The half width of one peak of the belief.
MAX_LOG_ODDS = 9.0  # Overlapping windows count the same frames again, so greater odds mean nothing.
BEATS_SMOOTHED = 0.8  # Enough to part a line from its harmonics, and little enough to follow each beat.
SLOW_BPM = 40.0  # Below this the smoothing reaches the wave's ends, and one step leaves a third of a guess's error.


def _transitions() -> np.ndarray:
    steps = (BPM[:, None] - BPM) / (DRIFT_SHARE * BPM)
    kernel = (1 + steps**2 / 4) ** -2.5  # Student's t: real changes have heavy tails.
    return ((1 - JUMP_CHANCE) * kernel / kernel.sum(0) + JUMP_CHANCE / len(BPM)).astype(np.float32)


TRANSITIONS = _transitions()


class RateFilter:
    def __init__(self) -> None:
        self.belief = np.full(len(BPM), 1 / len(BPM), np.float32)

    def update(self, log_likelihood: np.ndarray) -> None:
        """Move on one second and take in its evidence."""
        belief = (TRANSITIONS @ self.belief) * np.exp(log_likelihood - log_likelihood.max())
        self.belief = (belief / belief.sum()).astype(np.float32)

    def likeliest(self) -> tuple[float, float]:
        """The mean rate under the belief's highest peak, and the log odds for that peak."""
        inside = np.abs(BPM - BPM[self.belief.argmax()]) <= PEAK_BPM
        mass, rest = float(self.belief[inside].sum()), float(self.belief[~inside].sum())
        return float(self.belief[inside] @ BPM[inside]) / mass, min(math.log(mass / (rest + 1e-30)), MAX_LOG_ODDS)


def mean_rate(wave: np.ndarray, near_bpm: float) -> float:
    """Beats over time, from the turning of the wave's phase. A spectral peak gives the commonest rate, not the mean."""
    bpm = _by_phase(wave, near_bpm)
    return _by_phase(wave, bpm) if near_bpm < SLOW_BPM else bpm


def _by_phase(wave: np.ndarray, near_bpm: float) -> float:
    carrier = np.exp(-2j * np.pi * near_bpm / 60 * np.arange(len(wave)) / PULSE_HZ) * wave
    envelope = spectra.smoothed_complex(carrier, max(8.0, BEATS_SMOOTHED * 60 * PULSE_HZ / near_bpm))
    turning = envelope[1:] * envelope[:-1].conj()
    weights = np.abs(turning) ** 0.5 * spectra.taper(len(turning), 0.7)
    offset = float(weights @ np.angle(turning) / (weights.sum() + 1e-30))
    return near_bpm + offset * PULSE_HZ * 60 / (2 * np.pi)
