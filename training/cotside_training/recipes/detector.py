"""Supervised training of the detector on phantom scenes."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from cotside.regions.boxes import Box, iou
from cotside.regions.views import close_view
from cotside_calibration.phantom.canvas import Rng
from cotside_calibration.phantom.photos import Photos
from cotside_training.models.detector import TYPICAL_SIZE, Detector, DetectorConfig
from cotside_training.recipes.detector_views import Sample, ViewSampler, choose_view

CLIP_EVERY, CLIP_FRAMES = 6, 4  # Single frames teach appearance fastest; every sixth batch is of clips.
CORE = 0.27  # Cells this near a box's centre, in box sizes, must fire.
HALO = 0.42  # Cells between the core and here are neither rewarded nor punished.
MINED_SHARE = 6  # One view in this many is a close look at something that the model has just taken for a face.
CLASS_WEIGHTS = (1.0, 0.75)


def detection_loss(model: Detector, raw: Tensor, boxes: Tensor) -> Tensor:
    """raw (N, 2, cells, 7) against boxes (N, 2, 6): focal loss on the scores, L1 on geometry and heading."""
    present, centre, size, angle = boxes[:, :, None].split([1, 2, 2, 1], -1)
    offset, scale = centre - model.cells, size.prod(-1).sqrt()
    cell = len(model.cells) ** -0.5
    distance = offset.norm(dim=-1)
    in_view = (centre.abs() < 0.5).all(-1)
    core = (distance < (CORE * scale).clamp(min=0.75 * cell)) & in_view & (present[..., 0] > 0)
    halo = (distance < (HALO * scale).clamp(min=1.1 * cell)) & (present[..., 0] > 0)
    share = core / core.sum(-1, keepdim=True).clamp(min=1)  # Each box counts once, whatever its size.

    logit = raw[..., 0]
    score = logit.sigmoid()
    missed = (share * (1.25 - score) * F.softplus(-logit)).sum(-1)
    false = ~halo * score * F.softplus(logit)
    false = 0.08 * false.sum(-1) + 0.7 * false.amax(-1)  # The worst cell decides whether an empty cot gets a face.

    place = ((raw[..., 1:3] * (TYPICAL_SIZE / 2) - offset) / scale[..., None]).abs().sum(-1)
    extent = (raw[..., 3:5] - (size / TYPICAL_SIZE).log()).abs().sum(-1)
    heading = (raw[..., 5:7] - torch.cat([angle.cos(), angle.sin()], -1)).abs().sum(-1)
    geometry = (share * (2.0 * place + extent + 0.6 * heading)).sum(-1)
    return ((1.5 * (missed + false) + geometry) * torch.tensor(CLASS_WEIGHTS)).sum(-1).mean()


def _stack(samples: list[Sample]) -> tuple[Tensor, Tensor]:
    return torch.from_numpy(np.stack([s.clip for s in samples])), torch.from_numpy(np.stack([s.boxes for s in samples]))


class DetectorRecipe:
    name = "detector"
    learning_rate = 4e-3
    default_steps = 12000

    def __init__(self, data: Path | None, seed: int, batch: int = 32, validation_size: int = 640) -> None:
        self.config = DetectorConfig()
        self.seed, self.batch, self.validation_size = seed, batch, validation_size
        self.views = ViewSampler(Photos(data, "train") if data else None, seed, self.config.size)
        self.held_out = ViewSampler(Photos(data, "validation") if data else None, 1 << 40, self.config.size)

    def build(self) -> Detector:
        return Detector(self.config).to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def loss(self, model: Detector, step: int) -> Tensor:
        rng = np.random.default_rng([self.seed, step, 1])
        frames = CLIP_FRAMES if step % CLIP_EVERY == CLIP_EVERY - 1 else 1
        count = max(1, self.batch // frames)
        samples = self._mistakes(model, rng, step, count // MINED_SHARE, frames)
        samples += [
            self.views.sample(rng, self.views.pick(rng, step * self.batch), frames) for _ in range(count - len(samples))
        ]
        clip, boxes = _stack(samples)
        return detection_loss(model, model(clip)[0].flatten(0, 1), boxes.flatten(0, 1))

    def _mistakes(self, model: Detector, rng: Rng, step: int, count: int, frames: int) -> list[Sample]:
        """The close views that the runtime would take of the model's worst false proposals."""
        if not count:
            return []
        stills = [self.views.pick(rng, step * self.batch) for _ in range(count * 3 // 2)]
        views = [choose_view(rng, replace(still, face=None)) for still in stills]
        clip, _ = _stack(
            [self.views.sample(rng, still, 1, view, mirrored=False) for still, view in zip(stills, views, strict=True)]
        )
        with torch.no_grad():
            faces = model.decode(model.eval()(clip)[0][:, 0, 0])
        model.train()
        worst = []
        for still, view, cells in zip(stills, views, faces, strict=True):
            for score, cx, cy, w, h, cos, sin in cells[cells[:, 0].argsort(descending=True)[:40]].tolist():
                box = view.place(Box(cx, cy, w, h, float(np.degrees(np.arctan2(sin, cos))), score))
                if still.face is None or iou(box, still.face) < 0.25:
                    worst.append((box, still))
                    break
        worst.sort(key=lambda pair: -pair[0].confidence)
        return [
            self.views.sample(rng, still, frames, close_view(box, rng.uniform(0.95, 1.4)))
            for box, still in worst[:count]
        ]

    @cached_property
    def _validation(self) -> tuple[Tensor, Tensor]:
        rng = np.random.default_rng(0)
        return _stack([self.held_out.sample(rng, self.held_out.still(n // 2), 1) for n in range(self.validation_size)])

    def validate(self, model: Detector) -> dict[str, float]:
        clips, boxes = self._validation
        raw, boxes = torch.cat([model(part)[0][:, 0] for part in clips.split(32)]), boxes[:, 0]
        faces = model.decode(raw)[:, 0]
        top, truth = faces[torch.arange(len(faces)), faces[..., 0].argmax(-1)], boxes[:, 0]
        shown = (truth[:, 0] > 0) & (truth[:, 1:3].abs() < 0.5).all(-1)
        found = ((top[:, 1:3] - truth[:, 1:3]).norm(dim=-1) < 0.3 * truth[:, 3]) & (top[:, 0] > 0.5)
        return {
            "loss": detection_loss(model, raw, boxes).item(),
            "found": (found & shown).sum().item() / max(1, shown.sum().item()),
            "false": ((top[:, 0] > 0.5) & ~shown).sum().item() / max(1, (~shown).sum().item()),
        }
