"""Supervised training of the student on the phantom's patch traces."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cotside.vitals.history import RATE_HZ, resample
from cotside_calibration.phantom.canvas import Rng
from cotside_calibration.phantom.physiology import Timing, load_timings
from cotside_calibration.phantom.traces import random_traces
from cotside_training.models.student import Student, StudentConfig

TRACE_S = 24.0
POOL = 3000  # A trace is cut into several windows before it is replaced.
NEW_TRACES_A_STEP = 3
GRID_EVERY = 3  # One batch in three is of whole faces. Single traces cost less, and train the same pulse stack.
# The target keeps a third of the pulse's overtones, so that its strongest line is always the heart rate.
TARGET_DETAIL = 0.33


def pulse_loss(predicted: Tensor, target: Tensor) -> Tensor:
    """Squared error against a target of unit power, so that silence scores 1.

    Eq. 4.12 of the thesis uses Pearson's correlation, which is blind to amplitude. Squared error
    makes the amplitude mean something: the best answer to noise, or to no pulse, is zero.
    """
    return (predicted - target).square().mean()


class Windows:
    def __init__(self, timings: Sequence[Timing], seed: int, frames: int) -> None:
        self.timings, self.seed, self.frames = timings, seed, frames
        self.trace = lru_cache(maxsize=2 * POOL + 500)(self._simulate)

    def _simulate(self, number: int, grid: int) -> tuple[np.ndarray, np.ndarray]:
        traces = random_traces(np.random.default_rng([self.seed, number, grid]), TRACE_S, grid, self.timings)
        t_s = np.arange(int(TRACE_S * RATE_HZ)) / RATE_HZ
        pulse = traces.physiology.pulse(t_s, TARGET_DETAIL) * np.sqrt(2) if traces.physiology else 0 * t_s
        return resample(traces.t_s, traces.patches, t_s), pulse.astype(np.float32)

    def batch(self, rng: Rng, numbers: np.ndarray, grid: int) -> tuple[Tensor, Tensor]:
        clips, targets = [], []
        for number in numbers:
            patches, pulse = self.trace(int(number), grid)
            start = rng.integers(len(pulse) - self.frames)
            clip, target = patches[start : start + self.frames].copy(), pulse[start : start + self.frames].copy()
            if rng.random() < 0.12:  # The runtime pads a young history with its first sample.
                young = rng.integers(1, self.frames // 2)
                clip[:young], target[:young] = clip[young], 0
            clips.append(clip.transpose(2, 0, 1).reshape(3, -1, grid, grid))
            targets.append(target)
        return torch.from_numpy(np.stack(clips)), torch.from_numpy(np.stack(targets))


class StudentRecipe:
    name = "student"
    learning_rate = 4e-3
    default_steps = 6000

    def __init__(self, data: Path | None, seed: int, batch: int = 32, validation_size: int = 384) -> None:
        self.config = StudentConfig()
        self.seed, self.batch, self.validation_size = seed, batch, validation_size
        timings = load_timings(data) if data else []
        held_out = len(timings) // 3  # Files sort by infant, so the last third is another infant's.
        self.windows = Windows(timings[: len(timings) - held_out], seed, self.config.frames)
        self.held_out = Windows(timings[len(timings) - held_out :], 1 << 40, self.config.frames)

    def build(self) -> Student:
        return Student(self.config)

    def loss(self, model: Student, step: int) -> Tensor:
        rng = np.random.default_rng([self.seed, step, 1])
        whole = step % GRID_EVERY == 0
        newest = 64 + step * NEW_TRACES_A_STEP // (2 if whole else 1)
        numbers = rng.integers(max(0, newest - POOL), newest, self.batch)
        clip, target = self.windows.batch(rng, numbers, self.config.grid if whole else 1)
        return pulse_loss(model(clip)[0], target)

    @cached_property
    def _validation(self) -> dict[str, tuple[Tensor, Tensor]]:
        rng, numbers = np.random.default_rng(0), np.arange(self.validation_size)
        return {
            "single": self.held_out.batch(rng, numbers, 1),
            "face": self.held_out.batch(rng, numbers, self.config.grid),
        }

    def validate(self, model: Student) -> dict[str, float]:
        losses = {
            name: pulse_loss(torch.cat([model(part)[0] for part in clips.split(32)]), targets).item()
            for name, (clips, targets) in self._validation.items()
        }
        return {"loss": sum(losses.values()) / len(losses), **losses}
