"""The data and the figures that the pulse networks' recipes share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from torch import Tensor

from cotside.engines.bundle import SHIPPED, load_onnx
from cotside.numerics import spectra
from cotside.numerics.resampling import PULSE_HZ
from cotside_calibration.phantom.canvas import Rng
from cotside_training.data.clips import FaceClip, PhantomClips, RecordedClips
from cotside_training.data.recordings import Cutting, Stretch, find_stretches
from cotside_training.job import Job
from cotside_training.recipes.base import HELD_OUT_SEED, Recipe
from cotside_training.team import Team

VALIDATION_BATCHES = 12
EXAMPLES = 6


class PulseBase(Recipe):
    pulseless = 0.0  # The share of phantom patients with no pulse.
    infrared = 0.0  # And the share seen in one channel.

    def __init__(self, job: Job, team: Team) -> None:
        super().__init__(job, team)
        self.timings, self._held_out_timings = self.holdings.timings()
        self._photos = self.holdings.photos("train")
        self._phantoms: dict[tuple[int, bool], PhantomClips] = {}
        self.own, self._held_out = (RecordedClips(part, self.config.frames) for part in self.divide())

    @property
    def grid(self) -> int:
        """Of the clips that are drawn."""
        return int(self.config.grid)

    def divide(self) -> tuple[list[Stretch], list[Stretch]]:
        return self.by_patient(self.read(self.holdings.own, "data"))

    def read(self, folders: Sequence[Path], name: str) -> list[Stretch]:
        if not folders:
            return []
        detector = load_onnx("detector", self.job.detector or SHIPPED / "detector.onnx")
        self.cache.mkdir(parents=True, exist_ok=True, mode=0o700)
        cutting = Cutting(self.config.frames, self.grid, detector, self.cache / name)
        return find_stretches(folders, not self.pretrains, cutting, self.team)

    def draw(self, rng: Rng, own: RecordedClips, clips_seen: int, grid: int, calm: bool = False) -> list[FaceClip]:
        """A batch from the user's recordings and the phantom."""
        if (grid, calm) not in self._phantoms:
            self._phantoms[grid, calm] = PhantomClips(
                *(self.job.seed, self.config.frames, grid, self.timings, self._photos),
                pulseless=self.pulseless,
                occluded=0.0 if calm else 0.45,
                calm=calm,
                infrared=self.infrared,
            )
        clips = []
        for _ in range(self.batch):
            if own.patients and rng.random() >= self.job.phantom_share:
                clip = own.pick(rng, grid)
                clips.append(FaceClip(clip.patches[:, :, :: rng.choice([-1, 1])], clip.wave))
            else:
                clips.append(self._phantoms[grid, calm].pick(rng, clips_seen))
        return clips

    def stack(self, clips: Sequence[FaceClip]) -> list[Tensor]:
        """Clips (B, 3, T, G, G), and the real and imaginary parts of their waves (B, T)."""
        patches, waves = np.stack([clip.patches for clip in clips]), np.stack([clip.wave for clip in clips])
        return self.tensors(*map(np.ascontiguousarray, (patches.transpose(0, 4, 1, 2, 3), waves.real, waves.imag)))

    def held_out(self, grid: int) -> Iterator[list[Tensor]]:
        """Batches of the user's held-out patients if there are any, and otherwise of the phantom's. Always the same."""
        rng = np.random.default_rng(0)
        for first in range(0, VALIDATION_BATCHES * self.batch, self.batch):
            if self._held_out.patients:
                yield self.stack([self._held_out.pick(rng, grid) for _ in range(self.batch)])
            else:
                yield self.stack([self._held_out_phantoms[grid].clip(rng, first + n) for n in range(self.batch)])

    @cached_property
    def _held_out_phantoms(self) -> dict[int, PhantomClips]:
        held_out = self._held_out_timings, self.holdings.photos("validation")
        return {
            grid: PhantomClips(
                HELD_OUT_SEED, self.config.frames, grid, *held_out, pulseless=self.pulseless, infrared=self.infrared
            )
            for grid in (1, self.grid)
        }

    def examples(self) -> list[FaceClip]:
        """Held-out clips, each with a picture of its face."""
        if self._held_out.patients:
            rng = np.random.default_rng(0)
            return [self._held_out.pick(rng, self.grid) for _ in range(EXAMPLES)]
        phantom = PhantomClips(HELD_OUT_SEED, self.config.frames, self.grid, occluded=0.8, calm=True)
        return [phantom.rendered(number, self.config.frames / PULSE_HZ) for number in range(EXAMPLES)]


def rate_errors_bpm(predicted: Tensor, target: Tensor) -> np.ndarray:
    """Between the strongest lines of each pair of rows, where the target has a pulse."""
    found, true = (
        np.array([spectra.peak_bpm(spectra.power(row - row.mean())) for row in wave[target.ne(0).any(1)].cpu().numpy()])
        for wave in (predicted, target)
    )
    return np.abs(found - true)
