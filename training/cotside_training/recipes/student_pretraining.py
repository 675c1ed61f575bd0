"""`student-pretrain`: adaptive masking, reconstruction and distillation, on a curriculum (Ben Salah 2025, ch. 4)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from cotside_calibration.phantom.traces import occlude
from cotside_training.data.clips import FaceClip, RecordedClips
from cotside_training.data.recordings import Stretch
from cotside_training.job import Job
from cotside_training.losses import pearson_loss, policy_loss, reconstruction_loss
from cotside_training.models.layers import take
from cotside_training.models.masking import draw_mask
from cotside_training.optimizer import Learner
from cotside_training.recipes.base import Defaults
from cotside_training.recipes.pulse_base import PulseBase
from cotside_training.teachers import PulseTeacher, at_grid
from cotside_training.team import Team

HIDDEN_SHARE = 0.75
MASKS_A_CLIP = 2  # The least that gives each mask another on the same clip to be compared with.
MASKER_RATES = {"edge": 2e-3, "thesis": 1e-5}
CLEAN_UNTIL, OCCLUDED_UNTIL = 600 / 2400, 1600 / 2400  # The thesis's epochs, as shares of the run.
RAMP = (0.05, 0.15)  # Through the second stage, occlusion grows between these shares of it.


def stage(done: float) -> tuple[bool, float, float]:
    """At a share of the run: whether the video is the ward's, and the probability and coverage of added occlusion."""
    if not CLEAN_UNTIL <= done < OCCLUDED_UNTIL:
        return done >= OCCLUDED_UNTIL, 0.0, 0.0
    grown = float(np.interp((done - CLEAN_UNTIL) / (OCCLUDED_UNTIL - CLEAN_UNTIL), RAMP, (0, 1)))
    return False, 0.5 * grown, 0.1 + 0.3 * grown


class StudentPretraining(PulseBase):
    network = "student"
    defaults: ClassVar = {"edge": Defaults(3000, 16, 4e-3, "muon"), "thesis": Defaults(100_000, 1, 1e-4, "adamw")}
    pretrains = True

    def __init__(self, job: Job, team: Team) -> None:
        self.teacher = PulseTeacher(job.teacher or "pos", team.device)
        super().__init__(job, team)

    @property
    def grid(self) -> int:
        return max(self.config.grid, self.teacher.grid)

    def divide(self) -> tuple[list[Stretch], list[Stretch]]:
        ward, clean = self.read(self.holdings.own, "data"), self.read(self.job.clean, "clean")
        train, held_out = self.by_patient(ward + clean)
        is_clean = set(clean)
        self.clean = RecordedClips([stretch for stretch in train if stretch in is_clean], self.config.frames)
        return [stretch for stretch in train if stretch not in is_clean], held_out

    def helpers(self, network: Any) -> dict[str, nn.Module]:
        return {"decoder": network.decoder()} | ({"masker": network.masker()} if self.job.masks == "adaptive" else {})

    def learners(self, model: nn.ModuleDict) -> list[Learner]:
        own = [*model["network"].parameters(), *model["decoder"].parameters()]
        learners = [Learner(own, self.defaults[self.job.preset].optimizer, self.learning_rate)]
        if "masker" in model:
            learners.append(
                Learner(model["masker"].parameters(), "adamw", MASKER_RATES[self.job.preset], constant=True)
            )
        return learners

    def loss(self, model: Any, step: int) -> Tensor:
        rng, network = self.rng(step), model["network"]
        on_ward, probability, coverage = stage(step / self.steps if self.job.curriculum else 1.0)
        clips = self.draw(rng, self.own if on_ward else self.clean, step * self.batch, self.grid, calm=not on_ward)
        shown: list[FaceClip] = [
            replace(clip, patches=occlude(rng, clip.patches, coverage)) if rng.random() < probability else clip
            for clip in clips
        ]
        taught = self.teacher(self.stack(clips)[0])  # The teacher sees under the added occlusions.
        clip = at_grid(self.stack(shown)[0], self.config.grid)
        tubelets = network.tubelets(clip)
        importance = model["masker"](network.describe(clip)) if "masker" in model else 0 * tubelets[..., 0]
        visible, hidden = draw_mask(importance.expand(MASKS_A_CLIP, -1, -1), HIDDEN_SHARE)
        clip, tubelets, taught = (torch.cat([part] * MASKS_A_CLIP) for part in (clip, tubelets, taught))
        rebuilding, distilling = _terms(model, clip, tubelets, taught, visible.flatten(0, 1), hidden.flatten(0, 1))
        # Eq. 4.10 reaches only the student, and eq. 4.11 only the masking network, so one backward pass serves both.
        policy = policy_loss(importance, visible, distilling.unflatten(0, (MASKS_A_CLIP, -1)))
        return rebuilding + distilling.mean() + (policy - policy.detach())

    def validate(self, model: Any) -> dict[str, float]:
        """Under random masks, which mean the same at every step."""
        terms = []
        for whole, _, _ in self.held_out(self.grid):
            clip = at_grid(whole, self.config.grid)
            tubelets = model["network"].tubelets(clip)
            masks = draw_mask(0 * tubelets[..., 0], HIDDEN_SHARE)
            terms.append([term.mean().item() for term in _terms(model, clip, tubelets, self.teacher(whole), *masks)])
        rebuilding, distilling = np.mean(terms, 0)
        return {"loss": rebuilding + distilling, "reconstruction": rebuilding, "distillation": distilling}


def _terms(
    model: Any, clip: Tensor, tubelets: Tensor, taught: Tensor, visible: Tensor, hidden: Tensor
) -> tuple[Tensor, Tensor]:
    """Eq. 4.3, and eq. 4.6 for each clip."""
    pulse, rebuilt = model["network"].masked(clip, visible, hidden, model["decoder"])
    return reconstruction_loss(rebuilt, take(tubelets, hidden)), pearson_loss(pulse, taught)
