"""Counting the breaths in one wave, and scoring how far they look like breathing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cotside.breath import breaths
from cotside.breath.breaths import BREATH_HZ
from cotside.numerics.quantiles import median

RATE_OVER_S = 20.0  # Long enough to even out ragged breathing, and short enough to follow a change.
MIN_BREATHS = 5  # Slow breathing is counted further back, to take in this many.
PAUSE_S = 10.0  # Longer than the slowest breath. Without a breath for this long, the status is `not_breathing`.
SWING = 0.95  # A breath rises and falls by this many root mean squares of the usual ones: a third of their height.
HARMLESS_GAP_S = 0.6  # However slow the breathing seems: regular gaps in the frames can make a slow rhythm.
SLOW_PERIOD_S = 4.0  # Breaths longer than this give a rate from two intervals. Others need three.

MAX_CONFIDENCE = 0.99
# Each factor of the confidence falls from 1 to 0 between what breathing shows and what noise or fidgeting does.
CLARITY = (3.2, 1.8)  # The wave's size against its noise. Noise alone gives up to about 1.
COHERENCE = (0.75, 0.45)  # The share of the chosen channels' movement that they have in common.
RAGGEDNESS = (0.3, 0.55)  # The mean log ratio of an interval to the median one. Preterm infants reach the first.
JOLT = (4.0, 8.0)  # The largest excursion against the wave's size.
# The share of all movement that is in the fastest tenth of the time; a sine has 0.16. A codec shows a faint movement
# only at its key frames, as steps, which have a rhythm of their own and beat with the true one.
JERKINESS = (0.55, 0.7)
# The log ratio of the counted period to the spectrum's. In a clear wave it shows real pauses. In a faint one, it
# shows missed breaths.
MISCOUNT_IF_CLEAR, MISCOUNT_IF_FAINT, CLEAR = (0.25, 0.45), (0.05, 0.14), 5.0
FEW_INTERVALS = 0.4  # Divided by their number and added to the raggedness, since a few may be even by chance.
# Slow, ragged movement is more often not breathing, so below the second rate less raggedness is allowed: at the first,
# only this share of it. The share is smaller with neither depth nor a tracked head to tell breathing from a sway.
SLOW_TO_FAST_BPM, SLOW_ALLOWANCE, UNAIDED_SLOW_ALLOWANCE = (20.0, 35.0), 0.6, 0.35


@dataclass(frozen=True)
class Quality:
    """How a wave was measured."""

    clarity: float
    coherence: float
    in_depth: bool
    has_head: bool

    @property
    def confidence(self) -> float:
        """The most that any count of its breaths can have."""
        return MAX_CONFIDENCE * _falling(self.clarity, CLARITY) * _falling(self.coherence, COHERENCE)


@dataclass(frozen=True)
class Count:
    period_s: float
    confidence: float


def overdue_s(period_s: float) -> float:
    """How long after a breath the next is clearly late."""
    return min(PAUSE_S, 3 + 1.5 * period_s)


def size_of(wave: np.ndarray, period_s: float) -> float:
    """The root mean square, as it would be for a sine. It is taken from a quartile, and so is deaf to one jolt."""
    if not wave.any():
        return 0.0
    heights = np.abs(breaths.in_band(wave, period_s))
    return 0.77 * float(np.partition(heights, 3 * len(wave) // 4)[3 * len(wave) // 4])


def breath_ages_s(wave: np.ndarray, size: float, period_s: float) -> np.ndarray:
    """How long before the wave's end each breath came, oldest first."""
    return (len(wave) - 1) / BREATH_HZ - breaths.breath_times(wave, SWING * size, period_s)


def count_breaths(
    wave: np.ndarray, ages_s: np.ndarray, period_s: float, quality: Quality, unseen: Sequence[tuple[float, float]] = ()
) -> Count | None:
    """The rate since the last pause, or None with too few breaths. `period_s` is what the spectrum gave.

    `unseen` holds the ages at which each gap in the frames began and ended. One that could hide a breath spoils the
    intervals that it touches.
    """
    pauses = np.flatnonzero(-np.diff(ages_s) > PAUSE_S)
    ages_s = ages_s[pauses[-1] + 1 :] if len(pauses) else ages_s
    ages_s = ages_s[-max(int((ages_s <= RATE_OVER_S).sum()), MIN_BREATHS) :]
    intervals_s = -np.diff(ages_s)
    for began_s, ended_s in unseen:
        if began_s - ended_s > min(period_s / 2, HARMLESS_GAP_S):
            intervals_s[(ages_s[:-1] > ended_s - period_s / 2) & (ages_s[1:] < began_s)] = 0
    intervals_s = intervals_s[intervals_s > 0]
    if len(intervals_s) < (3 if period_s < SLOW_PERIOD_S else 2):
        return None
    counted_s, counted = float(intervals_s.mean()), slice(-int(ages_s[0] * BREATH_HZ), None)
    raggedness = float(np.abs(np.log(intervals_s / median(intervals_s))).mean()) + FEW_INTERVALS / len(intervals_s)
    slow_allowance = SLOW_ALLOWANCE if quality.in_depth or quality.has_head else UNAIDED_SLOW_ALLOWANCE
    allowance = np.interp(60 / counted_s, SLOW_TO_FAST_BPM, (slow_allowance, 1))
    jolt = np.abs(breaths.in_band(wave, period_s)[counted]).max() / (size_of(wave, period_s) + 1e-9)
    steps = np.sort(np.abs(np.diff(wave[counted])))
    miscount = MISCOUNT_IF_CLEAR if quality.clarity > CLEAR and quality.in_depth else MISCOUNT_IF_FAINT
    factors = (
        _falling(raggedness / allowance, RAGGEDNESS),
        _falling(abs(math.log(counted_s / period_s)), miscount),
        _falling(jolt, JOLT),
        _falling(steps[-len(steps) // 10 :].sum() / (steps.sum() + 1e-9), JERKINESS),
    )
    return Count(counted_s, quality.confidence * math.prod(factors))


def _falling(value: float, good_and_bad: tuple[float, float]) -> float:
    good, bad = good_and_bad
    return float(min(1.0, max(0.0, (value - bad) / (good - bad))))
