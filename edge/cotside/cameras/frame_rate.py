"""A recording's frame rate."""

from __future__ import annotations

import numpy as np

from cotside.cameras.frame import MIN_FPS
from cotside.numerics.quantiles import quantile
from cotside.numerics.resampling import MAX_FPS

RATE_SLACK = 0.02  # Timestamps are rounded, so a rate at a limit may be measured just beyond it.
LOST_FRAME_GAPS = 1.75  # A gap this many times the usual one has lost a frame. A shorter one is jitter.


def is_usable_fps(fps: float) -> bool:
    return MIN_FPS * (1 - RATE_SLACK) <= fps <= MAX_FPS * (1 + RATE_SLACK)


def measured_fps(t_s: np.ndarray) -> float:
    """From two or more rising times. Lost frames do not lower it, and jitter and rounding average out."""
    gaps_s = np.diff(t_s)
    usual_s = quantile(gaps_s, 0.75)  # Not the median, which would be the short gap where frames arrive in pairs.
    return float(1 / gaps_s[gaps_s < LOST_FRAME_GAPS * usual_s].mean())
