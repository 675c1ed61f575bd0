"""The published pulse wave: one second at a time, each carrying on from the last."""

from __future__ import annotations

import numpy as np

from cotside.numerics.resampling import PULSE_HZ

SECOND = int(PULSE_HZ)
# The wave is published this many frames late. Two windows then overlap at the join, and one is faded into the other.
# The very end of a window, which nothing follows, is also its least certain part.
OVERLAP = 10
FADE = np.cos(np.pi / 2 * np.arange(OVERLAP) / OVERLAP) ** 2


class Waveform:
    def __init__(self) -> None:
        self._held_back: np.ndarray | None = None

    def next_second(self, wave: np.ndarray | None) -> tuple[float, ...]:
        """Call it every second, with None where no rate is shown. A sine comes out with a height of 1."""
        if wave is None:
            self._held_back = None
            return ()
        second, held_back = np.split(wave[-SECOND - OVERLAP :] / (np.sqrt(2) * wave.std() + 1e-12), [SECOND])
        if self._held_back is not None:
            second[:OVERLAP] += FADE * (self._held_back - second[:OVERLAP])
        self._held_back = held_back
        return tuple(round(value, 3) for value in second.tolist())
