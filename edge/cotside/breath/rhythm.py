"""Finding the rhythms that cells share. The first axis of an array is time at 10 Hz."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy import fft  # Named here, as NumPy would otherwise load it in the middle of a reading.

from cotside.breath.breaths import BREATH_HZ, MAX_BPM, MIN_BPM, blurred, in_band, noise_power
from cotside.numerics.quantiles import median
from cotside.numerics.spectra import taper

CHANNELS = 10  # The strongest few are combined.
MAX_PEAKS = 3  # Breathing, with room for a sway and a rocking cot.
COMPARABLE = 0.3  # A peak with this share of another's score could as well be the breathing.
FAINTEST = 0.03  # A peak with less than this share of the best score is a ripple on that movement.
# A peak may be an overtone if another, this near to a half or a third of its rate, has this share of its score.
OVERTONE_WITHIN, FUNDAMENTAL_SCORE = 0.1, 0.5
SWAY_PERIODS = 1.5  # The blur that separates drift from a sway, which is up to a few times slower than the rhythm.
LOADING = 0.03  # Weaker movements than this share of all are not cancelled, or any noise could be made a rhythm.


@dataclass(frozen=True)
class Peak:
    period_s: float
    score: float
    channels: np.ndarray  # The indices of those that show it best.
    trust: np.ndarray  # For each of those.
    may_be_overtone: bool


def peaks(signal: np.ndarray, preference: np.ndarray) -> list[Peak]:
    """The likeliest first. Rhythms compete by speed against each channel's noise. By distance, any sway would win."""
    hz = fft.rfftfreq(length := cv2.getOptimalDFTSize(2 * len(signal)), 1 / BREATH_HZ)
    padded = np.zeros((signal.shape[1], length), np.float32)
    padded[:, : len(signal)] = (signal - signal.mean(0)).T * taper(len(signal))
    spectra = cv2.dft(padded, flags=cv2.DFT_ROWS | cv2.DFT_COMPLEX_OUTPUT)[:, : len(hz)]
    powers = (spectra[..., 0] ** 2 + spectra[..., 1] ** 2).T
    noise = noise_power(powers[::2], hz[::2])
    trust = preference / np.sqrt(noise + median(noise) + 1e-12)
    powers = blurred(powers[hz < 1.25 * MAX_BPM / 60] * trust**2, 1.0)
    hz = hz[: len(powers)]
    scores = np.sort(powers, 1)[:, -CHANNELS:].sum(1) * hz
    tops = np.flatnonzero((scores[1:-1] > scores[:-2]) & (scores[1:-1] >= scores[2:])) + 1
    tops = tops[(hz[tops] > 0.8 * MIN_BPM / 60) & (hz[tops] < 1.05 * MAX_BPM / 60)]
    found = []
    for top in tops[np.argsort(-scores[tops])[:MAX_PEAKS]]:
        if scores[top] < COMPARABLE * scores[tops[tops >= top]].max():
            continue  # If it is the fundamental of that much stronger peak, `harmonics` will say so.
        if scores[top] < FAINTEST * scores[tops].max():
            break
        best = np.argsort(-powers[top])[:CHANNELS]
        before, at, after = scores[top - 1 : top + 2] / hz[top - 1 : top + 2]
        offset = np.clip(0.5 * (after - before) / max(2 * at - before - after, 1e-12), -1, 1)
        ratios = top / tops[scores[tops] > FUNDAMENTAL_SCORE * scores[top], None] / (2, 3)
        may_be_overtone = bool((np.abs(ratios - 1) < OVERTONE_WITHIN).any())
        period_s = float(1 / (hz[top] + offset * hz[1]))
        found.append(Peak(period_s, float(scores[top]), best, trust[best], may_be_overtone))
    return found


def common_rhythm(signal: np.ndarray, trust: np.ndarray, period_s: float) -> tuple[np.ndarray, float]:
    """Weights that make one wave of a typical channel's size; and the share of the rhythm's band that is shared.

    The rhythm's pattern over the channels is the first principal component of its band. The weights pass that pattern
    whole and as little else as they can (Capon's minimum variance), which cancels a sway that has another pattern.
    """
    trusted = (signal * trust).astype(np.float32)
    wide = trusted - blurred(trusted, SWAY_PERIODS * period_s * BREATH_HZ)
    narrow = in_band(in_band(wide, period_s), period_s)
    powers, axes = np.linalg.eigh(narrow.T @ narrow)
    pattern, covariance = axes[:, -1], wide.T @ wide
    weights = np.linalg.solve(covariance + (LOADING * np.trace(covariance) + 1e-12) * np.eye(len(trust)), pattern)
    return weights * trust / (weights @ pattern * np.abs(pattern) @ trust), float(powers[-1] / (powers.sum() + 1e-12))
