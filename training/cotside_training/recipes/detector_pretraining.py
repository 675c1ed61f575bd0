"""`detector-mae` and `detector-umt`: the two ways to pretrain without boxes (Ben Salah 2025, 3.4.4)."""

from __future__ import annotations

import math
from abc import abstractmethod
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cotside.engines.onnx_runtime import OnnxEngine
from cotside.errors import InputError
from cotside.files.text import require_file
from cotside_training.job import Job
from cotside_training.losses import alignment_loss, masked_pixel_loss
from cotside_training.models.detection import TOKEN_PIXELS
from cotside_training.models.layers import squares
from cotside_training.models.masking import as_flags, draw_mask
from cotside_training.recipes.base import Defaults
from cotside_training.recipes.detector_base import DetectorBase
from cotside_training.team import Team

HIDDEN_SHARE = 0.8
VALIDATION_BATCHES = 6


def hide(importance: Tensor) -> Tensor:
    """Flags like `importance`. The more important a token, the likelier it is hidden."""
    return as_flags(draw_mask(importance, HIDDEN_SHARE)[1], importance.shape[-1])


class _Pretraining(DetectorBase):
    defaults: ClassVar = {"edge": Defaults(4000, 32, 4e-3, "muon"), "thesis": Defaults(100_000, 64, 1.5e-4, "adamw")}
    pretrains = True
    depth_share = 0.75

    @abstractmethod
    def head(self, network: Any) -> nn.Module: ...

    @abstractmethod
    def objective(self, model: Any, clip: Tensor) -> Tensor: ...

    def helpers(self, network: Any) -> dict[str, nn.Module]:
        return {"head": self.head(network), "stand_in": nn.ParameterList([torch.zeros(network.width)])}

    @property
    def _clips(self) -> int:
        return max(1, self.batch // self.config.frames)

    def loss(self, model: Any, step: int) -> Tensor:
        rng = self.rng(step)
        samples = [self.sample(rng, self.pick(rng, step), self.config.frames) for _ in range(self._clips)]
        return self.objective(model, self.stack(samples)[0])

    def validate(self, model: Any) -> dict[str, float]:
        rng, losses = np.random.default_rng(0), []
        for first in range(0, VALIDATION_BATCHES * self._clips, self._clips):
            samples = [self.sample(rng, self.held_out(first + n), self.config.frames) for n in range(self._clips)]
            losses.append(self.objective(model, self.stack(samples)[0]).item())
        return {"loss": sum(losses) / len(losses)}


class MaskedAutoencoding(_Pretraining):
    """The same squares are hidden in every frame, in colour and depth, so that no other frame gives them away."""

    def head(self, network: Any) -> nn.Module:
        return network.decoder()

    def objective(self, model: Any, clip: Tensor) -> Tensor:
        pixels = squares(clip, TOKEN_PIXELS)
        hidden = hide(0 * pixels[:, :1, :, 0]).expand(pixels.shape[:3])
        tokens = model["network"].encode(clip, hidden, model["stand_in"][0])
        rebuilt = model["head"](tokens.flatten(0, 1)).reshape(pixels.shape)
        return masked_pixel_loss(*(part[hidden].unflatten(1, (4, -1)) for part in (rebuilt, pixels)))


class UnmaskedTeacher(_Pretraining):
    """Frame by frame, what the teacher attends to is likelier to stay visible, and must match the teacher's token."""

    def __init__(self, job: Job, team: Team) -> None:
        if job.teacher is None:
            raise InputError("detector-umt needs an image encoder to learn from; give its ONNX file with --teacher")
        self.teacher = TokenTeacher(Path(job.teacher))
        super().__init__(job, team)

    def head(self, network: Any) -> nn.Module:
        return nn.Sequential(nn.LayerNorm(network.width), nn.Linear(network.width, self.teacher.width))

    def objective(self, model: Any, clip: Tensor) -> Tensor:
        seen = self.teacher(clip.flatten(0, 1)[:, :3], self.config.size // TOKEN_PIXELS).unflatten(0, clip.shape[:2])
        hidden = hide(-seen[..., -1].clamp(min=1e-9).log())
        tokens = model["network"].encode(clip, hidden, model["stand_in"][0])
        return alignment_loss(model["head"](tokens[~hidden]), seen[~hidden][:, :-1])


class TokenTeacher:
    """An image encoder in ONNX, such as CLIP's. Its tokens cover a square, after any class tokens."""

    def __init__(self, path: Path) -> None:
        require_file(path)
        self._engine = engine = OnnxEngine(path)
        (image, *others), self._output = engine.inputs.values(), next(iter(engine.outputs))
        tokens = engine.outputs[self._output]
        attention = engine.outputs.get("attention", tokens[:2])
        if others or len(image) != 4 or image[:2] != (1, 3) or len(tokens) != 3 or attention != tokens[:2]:
            raise InputError(
                f"{path} takes {engine.inputs} and gives {engine.outputs}, but a teacher must take a picture "
                "(1, 3, S, S) and give tokens (1, N, D), and may give attention (1, N)"
            )
        self._size, self._side, self.width = image[2:], math.isqrt(tokens[1]), tokens[2]

    def __call__(self, pictures: Tensor, side: int) -> Tensor:
        """(B, 3, S, S)  ->  (B, side * side, width + 1): each token, and the attention that it gets."""
        rows = []
        for picture in F.interpolate(pictures, self._size, mode="bilinear").float().cpu().split(1):
            outputs = self._engine.run(picture.contiguous().numpy())
            tokens = torch.from_numpy(outputs[self._output][0]).float()
            if "attention" in outputs:
                attention = torch.from_numpy(outputs["attention"][0])
            else:  # What stands out from the rest of the picture.
                attention = (tokens - tokens.mean(0)).square().sum(1)
            rows.append(torch.cat([tokens, attention[:, None]], 1)[-(self._side**2) :])
        grid = torch.stack(rows).mT.unflatten(2, (self._side, self._side))
        return F.interpolate(grid, (side, side), mode="area").flatten(2).mT.to(pictures.device)
