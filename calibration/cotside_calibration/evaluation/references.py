"""The true heart rate over any stretch of a recording, from a contact PPG, an ECG or a column of rates."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np

from cotside.errors import InputError
from cotside.files.tables import read_series

# The mean rate between two times, or None where the reference does not say.
Reference = Callable[[float, float], float | None]

WINDOW_S = 8.0
FINE_HZ = 200
MIN_ECG_HZ = 80.0  # Slower than this, R waves fall between samples.
MAX_RATE_GAP_S = 20.0
MAX_HOURS = 12


def true_rate(reference: Reference, t_s: float, span_s: float = WINDOW_S) -> float | None:
    """What a reading at `t_s` is held against: the mean of the last 8 s, whatever the method's own window."""
    return reference(max(0.0, t_s - span_s), t_s)


def read_reference(path: Path, start_s: float = 0.0) -> Reference:
    """A CSV with `time_s` and one of `ppg`, `ecg` and `hr_bpm`. The recording began at `start_s` on its clock."""
    (kind,), t_s, values = read_series(path, ("ppg",), ("ecg",), ("hr_bpm",))
    return from_samples(kind, t_s - start_s, values[:, 0], path)


def from_samples(kind: str, t_s: np.ndarray, values: np.ndarray, name: object) -> Reference:
    if kind == "hr_bpm":
        valid = values > 0  # Oximeters write 0 when the probe is off.
        if not valid.any() or not 20 <= np.median(values[valid]) <= 300:
            raise InputError(f"{name} has no heart rates between 20 and 300; check that hr_bpm is in beats a minute")
        return from_rates(t_s[valid], values[valid])
    rate_hz = 1 / np.median(np.diff(t_s)) if len(t_s) > 1 else 0.0
    least_hz = MIN_ECG_HZ if kind == "ecg" else 10.0
    if rate_hz < least_hz or t_s[-1] - t_s[0] > MAX_HOURS * 3600:
        raise InputError(
            f"{name}: a {kind} needs {least_hz:g} samples a second or more (it has {rate_hz:.3g}), "
            f"for up to {MAX_HOURS} hours; check that time_s is in seconds"
        )
    beats_s = find_beats(kind, t_s, values)
    if len(beats_s) < 3:
        raise InputError(f"{name} shows no heartbeats in its {kind}; check the column")
    return from_beats(beats_s)


def from_rates(t_s: np.ndarray, hr_bpm: np.ndarray) -> Reference:
    """Each rate belongs to the middle of its segment."""
    reach_s = min(np.median(np.diff(t_s)), MAX_RATE_GAP_S) if len(t_s) > 1 else MAX_RATE_GAP_S / 2

    def rate(start_s: float, end_s: float) -> float | None:
        if np.abs(t_s - (start_s + end_s) / 2).min() > max(reach_s, 1.0):
            return None
        return float(np.interp(np.linspace(start_s, end_s, 17), t_s, hr_bpm).mean())

    return rate


def from_beats(beats_s: np.ndarray) -> Reference:
    """An interval far from its neighbours is a missed or extra mark, and is left out."""
    gaps_s = np.diff(beats_s)
    typical_s = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(gaps_s, 3, "reflect"), 7), 1)
    sound = (np.abs(np.log(gaps_s / typical_s)) < 0.3) & (gaps_s < 2.5)

    def rate(start_s: float, end_s: float) -> float | None:
        inside_s = sound * np.clip(np.minimum(beats_s[1:], end_s) - np.maximum(beats_s[:-1], start_s), 0, None)
        return (
            float(60 * (inside_s / gaps_s).sum() / inside_s.sum()) if inside_s.sum() > 0.6 * (end_s - start_s) else None
        )

    return rate


def find_beats(kind: str, t_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The steepest moment of each PPG upstroke or QRS complex, either way up."""
    fine_s = np.arange(t_s[0], t_s[-1], 1 / FINE_HZ)
    signal = np.interp(fine_s, t_s, values - values.mean())[None]

    def smooth(row: np.ndarray, sigma_s: float) -> np.ndarray:
        return cv2.GaussianBlur(row, (0, 1), sigma_s * FINE_HZ)

    def highest(row: np.ndarray, within_s: float) -> np.ndarray:
        return cv2.dilate(row, np.ones((1, 2 * round(within_s * FINE_HZ) + 1), np.uint8))

    if kind == "ecg":
        steepness = np.sqrt(smooth(np.gradient(smooth(signal, 0.005), axis=1) ** 2, 0.02))
    else:
        slope = np.gradient(smooth(signal, 0.035) - smooth(signal, 0.6), axis=1)
        # The upstroke is the steeper side. Each moment has an equal say, or one jolt of the probe would decide.
        skew = ((slope / np.sqrt(smooth(slope**2, 1.0) + 1e-30)) ** 3).sum()
        steepness = slope if skew >= 0 else -slope
    local_top = smooth(highest(steepness, 1.1), 0.5)
    return fine_s[((steepness == highest(steepness, 0.14)) & (steepness > 0.5 * local_top) & (steepness > 0))[0]]
