"""Replaying clips through the real monitor, and capturing what its preprocessing feeds each network."""

from __future__ import annotations

import itertools
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from cotside.cameras import open_recording
from cotside.cameras.frame import Source
from cotside.engines import Engine
from cotside.engines.bundle import Models
from cotside.monitor import Monitor
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.conditions import Light, Motion
from cotside_calibration.phantom.video import Phantom

KEPT = 24  # Inputs of each network, drawn evenly from all that it saw.
MAX_CLIP_S = 60.0
PHANTOM = Clip(seconds=10, width=240, height=180, face_height=0.33)

Clips = Sequence[Callable[[], Source]]


def phantom_clips(first_seed: int) -> Clips:
    """A faint pulse in dark skin and dim light, a slow one with depth, and a fast one that moves."""
    variants = (
        replace(PHANTOM, hr_bpm=150, melanin=0.9, light=Light(rgb=(0.7, 0.7, 0.7))),
        replace(PHANTOM, hr_bpm=65, rr_bpm=18, melanin=0.1, depth=True),
        replace(PHANTOM, hr_bpm=205, motion=Motion(sway=0.04)),
    )
    return [partial(Phantom, replace(clip, seed=first_seed + number)) for number, clip in enumerate(variants)]


def recorded_clips(paths: Iterable[Path]) -> Clips:
    clips = [partial(open_recording, path) for path in paths]
    for clip in clips:  # Name a bad file before any work is done.
        clip().close()
    return clips


class Tap:
    """An engine that keeps a sample of its inputs."""

    def __init__(self, engine: Engine) -> None:
        self.inputs, self.outputs, self.forget, self.close = engine.inputs, engine.outputs, engine.forget, engine.close
        self._engine, self._seen, self._random = engine, 0, random.Random(0)
        self.kept: list[np.ndarray] = []

    def run(self, data: np.ndarray, remember: bool = False) -> dict[str, np.ndarray]:
        self._seen += 1
        if len(self.kept) < KEPT:
            self.kept.append(data.copy())
        elif (slot := self._random.randrange(self._seen)) < KEPT:
            self.kept[slot] = data.copy()
        return self._engine.run(data, remember)


@dataclass(frozen=True)
class Replay:
    rates_bpm: np.ndarray  # For each second of each clip; NaN where none was shown.
    inputs: dict[str, list[np.ndarray]]


def replay(clips: Clips, models: Models) -> Replay:
    taps = {"detector": Tap(models.detector), "student": Tap(models.student)}
    rates: list[float | None] = []
    for clip in clips:
        with clip() as source:
            frames = itertools.takewhile(lambda frame: frame.t_s <= MAX_CLIP_S, source)
            rates += [
                reading.hr_bpm for reading in Monitor(bundle=Models(taps["detector"], taps["student"])).run(frames)
            ]
    return Replay(np.array(rates, float), {name: tap.kept for name, tap in taps.items()})
