"""Recent samples with their true times, and the even 30 Hz grid that the methods read."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from cotside.numerics.quantiles import median

PULSE_HZ = 30.0  # The even grid on which the pulse is read, whatever the camera's rate.
MAX_FPS = 250.0  # The fastest camera that is accepted, which bounds every history.
MAX_TAPS = 8


class History:
    """The last `seconds` of one quantity, in a ring that is made larger only for a faster camera."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._most = seconds + 0.5, int((seconds + 0.5) * MAX_FPS * 1.1)
        self._t_s: deque[float] = deque()
        self._ring: np.ndarray = np.zeros(0, np.float32)
        self._oldest = 0

    def add(self, t_s: float, value: np.ndarray) -> None:
        times_s = self._t_s
        while times_s and (t_s - times_s[0] > self._seconds or len(times_s) == self._most):
            times_s.popleft()
            self._oldest += 1
        if len(times_s) == len(self._ring):
            self._grow(value.shape)
        self._ring[(self._oldest + len(times_s)) % len(self._ring)] = value
        times_s.append(t_s)

    def _grow(self, shape: tuple[int, ...]) -> None:
        held = len(self._ring)
        ring = np.zeros((min(2 * held or int(self._seconds * PULSE_HZ * 1.1), self._most), *shape), np.float32)
        if held:
            ring[:held] = np.roll(self._ring, -self._oldest, axis=0)
        self._ring, self._oldest = ring, 0

    def clear(self) -> None:
        self._t_s.clear()

    def rescale(self, factor: np.ndarray) -> None:
        if self._t_s:
            self._ring[(self._oldest + np.arange(len(self._t_s))) % len(self._ring)] *= factor

    @property
    def times_s(self) -> np.ndarray:
        return np.fromiter(self._t_s, float, len(self._t_s))

    @property
    def span_s(self) -> float:
        return self._t_s[-1] - self._t_s[0] if self._t_s else 0.0

    def window(
        self, end_s: float, frames: int, rate_hz: float = PULSE_HZ, pick: np.ndarray | None = None
    ) -> np.ndarray:
        """(frames, ...) on an even grid, or only the cells in `pick`.

        A young history is padded with its first sample.
        """
        ring = self._ring
        if pick is not None:
            ring = ring.reshape(len(ring), -1, ring.shape[-1]).take(pick, axis=1)
        return resample(self.times_s, ring, end_s - np.arange(frames - 1, -1, -1) / rate_hz, self._oldest)


def resample(t_s: np.ndarray, values: np.ndarray, grid_s: np.ndarray, oldest: int = 0) -> np.ndarray:
    """`values` (N, ...) taken at rising times `t_s`, on `grid_s`. The ends are held. A ring begins at `oldest`.

    Each output is the mean of the straight lines between samples over one grid step. From a fast
    camera that averages every frame in, where picking the nearest would fold flicker into the pulse band.
    """
    if len(t_s) < 2:
        return np.repeat(values[oldest % len(values), None], len(grid_s), 0).astype(np.float32)
    step_s = grid_s[1] - grid_s[0]
    taps = max(1, min(math.ceil(step_s / median(t_s[1:] - t_s[:-1]) - 0.2), MAX_TAPS))
    at = grid_s if taps == 1 else (grid_s[:, None] + ((np.arange(taps) + 0.5) / taps - 0.5) * step_s).ravel()
    position = np.interp(at, t_s, np.arange(len(t_s)))
    before = np.minimum(position.astype(int), len(t_s) - 2)
    share = (position - before).astype(np.float32)[:, None]
    flat, rows = values.reshape(len(values), -1), before + oldest % len(values)
    first, second = flat.take(rows, axis=0, mode="wrap"), flat.take(rows + 1, axis=0, mode="wrap")
    fine = (first + share * (second - first)).reshape(len(grid_s), taps, *values.shape[1:])
    return fine[:, 0].astype(np.float32, copy=False) if taps == 1 else fine.mean(1, dtype=np.float32)
