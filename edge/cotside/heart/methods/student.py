"""The student network on its own."""

from __future__ import annotations

import numpy as np

from cotside.engines import Engine
from cotside.heart.false_pulses import Rhythms
from cotside.heart.methods.base import Method, Pulse
from cotside.numerics import spectra
from cotside.sample.window import Window


class Student(Method):
    """The strongest line in the network's wave, each second on its own."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        _, _, self.frames, self.grid, _ = engine.inputs["clip"]

    def wave(self, window: Window) -> np.ndarray | None:
        """None if the network has failed, and gives a flat line or what is not a number."""
        clip = np.broadcast_to(window.patches.transpose(3, 0, 1, 2), self._engine.inputs["clip"])
        wave = self._engine.run(np.ascontiguousarray(clip, np.float32))["pulse"][0, -window.filled :]
        return wave if np.isfinite(wave).all() and wave.any() else None

    def read(self, window: Window, rhythms: Rhythms) -> Pulse | None:
        wave = self.wave(window)
        return None if wave is None else Pulse(spectra.peak_bpm(spectra.power(wave)), wave)
