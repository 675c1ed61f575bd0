"""Living-skin identification with a risk-sensitive synchronizer (Chen et al. 2023)."""

from __future__ import annotations

import itertools

import cv2
import numpy as np

from cotside.heart.false_pulses import Rhythms
from cotside.heart.methods.base import Method, Pulse
from cotside.heart.methods.homomorphic import LightCorrection, calibrate_on
from cotside.heart.methods.projections import chrom
from cotside.numerics import spectra
from cotside.numerics.resampling import PULSE_HZ
from cotside.sample.window import Window

# The limits move along these edges, and start from the paper's fixed 77 <= Cb <= 127 and 133 <= Cr <= 173.
CB_EDGES = np.array([77, 97, 107, 113, 120, 128, 140])
CR_EDGES = np.array([120, 133, 140, 147, 154, 162, 174, 190])
START_LIMITS = (0, 6, 1, 7)
SHAPE = (len(CB_EDGES) + 1, len(CR_EDGES) + 1)
MIN_SKIN = 0.05  # Of the crop. Fewer pixels can fit any sine by chance.
RISK = 2.0  # Beta of eq. 7, with Q = 1 on a pulse of unit power.
HORIZON = 60  # Frames in each sample of eq. 7's expectation.
PROCESS_TO_NOISE = 4.0  # Eq. 10's D squared over G squared: high, since the paper asks for little smoothing.

Limits = tuple[int, ...]


def extract(colour: np.ndarray) -> np.ndarray:
    """The two principal components of the colour, then X minus alpha Y."""
    mean = colour.mean(0) + 1e-6
    change = colour / mean - 1
    axes = np.linalg.eigh(np.cov(spectra.band_passed(change, 0.5, 4.2).T))[1][:, 1:]
    return chrom(1 + change @ axes @ axes.T, 0.5, 4.2)


def kalman(signal: np.ndarray) -> np.ndarray:
    """Eq. 10 with T = C = 1, a random walk seen in noise; then the paper's high-pass."""
    filtered, state, variance = np.empty(len(signal)), float(signal[0]), 1.0
    for index, seen in enumerate(signal.tolist()):
        variance += PROCESS_TO_NOISE
        gain = variance / (variance + 1)
        filtered[index] = state = state + gain * (seen - state)
        variance *= 1 - gain
    return spectra.detrended(filtered)


def synchronize(wave: np.ndarray, measured_bpm: float, previous_bpm: float) -> float:
    """Eqs. 6 to 8: the blend of new and old rate whose sine has the least exponential cost against `wave`.

    Eq. 6's expectation is read as the measured rate, and the sine's phase, which the paper omits, is fitted.
    """
    rates = previous_bpm + np.linspace(0, 1, 21) * (measured_bpm - previous_bpm)
    unit = wave[len(wave) % HORIZON :] / (wave.std() + 1e-12)
    turns = np.exp(2j * np.pi * rates[:, None] / 60 * np.arange(len(unit)) / PULSE_HZ)
    sines = np.sqrt(2) * (turns * np.exp(1j * np.angle(turns.conj() @ unit))[:, None]).real
    costs = 0.5 * ((unit - sines) ** 2).reshape(len(rates), -1, HORIZON).mean(2)
    return float(rates[np.exp(RISK * costs).mean(1).argmin()])


class LivingSkin(Method):
    """Light correction, Cb-Cr limits that maximize the pulse's power (eq. 9), chrominance, Kalman filter, synchronizer.

    The paper gives few numbers; the constants in this module are chosen here. Eq. 9's power is taken as a
    share of the whole, or the noisiest pixels would win. Pixels are classed by their colour over about a second,
    in place of the paper's histogram normalization. A trace has no pixels, and gets the last three steps alone.
    """

    def __init__(self) -> None:
        self.limits: Limits = START_LIMITS
        self._correct: LightCorrection | None = None
        self._settled: np.ndarray | None = None
        self._bpm: float | None = None

    def sample(self, crop: np.ndarray) -> np.ndarray:
        """For each Cb-Cr cell: its sums of R, G and B, and its share of the pixels."""
        small = cv2.resize(crop.astype(np.float32), (40, 40), interpolation=cv2.INTER_AREA)
        self._correct = self._correct or calibrate_on(small)
        even = self._correct(small).reshape(-1, 3)
        self._settled = even if self._settled is None else self._settled + (even - self._settled) / PULSE_HZ
        cb, cr = (128 + self._settled @ np.array([[-0.1687, -0.3313, 0.5], [0.5, -0.4187, -0.0813]]).T).T
        cells = np.digitize(cb, CB_EDGES) * SHAPE[1] + np.digitize(cr, CR_EDGES)
        # A pixel counts by its change from its own settled colour, so that one that crosses a limit makes no step.
        columns = (*(even / (self._settled + 1)).T, np.ones(len(even)))
        return np.stack([np.bincount(cells, column, SHAPE[0] * SHAPE[1]) for column in columns], 1).reshape(
            *SHAPE, 4
        ) / len(even)

    def read(self, window: Window, rhythms: Rhythms) -> Pulse | None:
        if window.extra is None:
            raw: np.ndarray | None = extract(window.patches[-window.filled :].mean((1, 2)))
        else:
            raw = self._adapt(window.extra[-window.filled :])
        if raw is None:
            return None
        wave = kalman(raw)
        measured = spectra.peak_bpm(spectra.power(wave))
        self._bpm = synchronize(wave, measured, self._bpm or measured)
        return Pulse(self._bpm, wave)

    def _adapt(self, cells: np.ndarray) -> np.ndarray | None:
        """One round of ascent: each limit may move by one edge."""

        def judge(limits: Limits) -> tuple[float, np.ndarray | None]:
            sums = cells[:, limits[0] : limits[1], limits[2] : limits[3]].sum((1, 2))
            if min(limits) < 0 or sums[:, 3].min() < MIN_SKIN:
                return -1.0, None
            wave = extract(sums[:, :3] / sums[:, 3:])
            powers = spectra.power(wave)
            return spectra.share_near(powers, self._bpm or spectra.peak_bpm(powers)), wave

        best, wave = judge(self.limits)
        for which, move in itertools.product(range(4), (-1, 1)):
            limits = tuple(limit + move * (index == which) for index, limit in enumerate(self.limits))
            share, other = judge(limits)
            if share > best or (wave is None and min(limits) >= 0 and move == (1 if which % 2 else -1)):
                best, wave, self.limits = share, other, tuple(min(limit, max(SHAPE)) for limit in limits)
        return wave
