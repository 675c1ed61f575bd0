"""Whatever gives a clip's pulse can teach the student: POS, an ONNX file, or a checkpoint."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from cotside.engines.bundle import load_onnx
from cotside.errors import InputError
from cotside.files.text import require_file
from cotside.heart.methods.projections import pos
from cotside.numerics import spectra
from cotside_training import checkpoints
from cotside_training.models.detection import DetectorNetwork


def at_grid(clip: Tensor, grid: int) -> Tensor:
    """(B, 3, T, G, G), averaged into coarser patches."""
    if clip.shape[-1] == grid:
        return clip
    return F.adaptive_avg_pool2d(clip.flatten(1, 2), grid).unflatten(1, clip.shape[1:3])


class PulseTeacher:
    def __init__(self, name: str, device: str) -> None:
        self._read: Callable[[Tensor], Tensor]
        self.frames: int | None = None  # None for any length.
        self.grid = 1
        if name == "pos":
            self._read = _by_pos
        elif name.endswith(".pt"):
            network = checkpoints.load_network(Path(name)).to(device)
            if isinstance(network, DetectorNetwork):
                raise InputError(f"{name} holds a detector, which reads no pulse; correct --teacher")
            self.frames, self.grid = network.config.frames, network.config.grid
            self._read = lambda clip: network(clip)[0]
        else:
            require_file(Path(name))
            engine = load_onnx("student", Path(name))
            _, _, self.frames, self.grid, _ = engine.inputs["clip"]
            self._read = lambda clip: torch.cat(
                [torch.from_numpy(engine.run(one.cpu().contiguous().numpy())["pulse"]) for one in clip.split(1)]
            )

    @torch.no_grad()
    def __call__(self, clip: Tensor) -> Tensor:
        """(B, 3, T, G, G)  ->  (B, T). A longer clip than the teacher reads goes in pieces; a shorter is padded."""
        clip, length = at_grid(clip, self.grid), clip.shape[2]
        span = self.frames or length
        if span > length:
            clip = torch.cat([clip[:, :, :1].expand(-1, -1, span - length, -1, -1), clip], 2)
        total = clip.shape[2]
        pulse = clip.new_zeros(len(clip), total)
        for start in (min(first, total - span) for first in range(0, total, span)):
            piece = self._read(clip[:, :, start : start + span]).float().to(clip.device)
            pulse[:, start : start + span] = F.layer_norm(piece, [span], eps=1e-12)
        return pulse[:, -length:]


def _by_pos(clip: Tensor) -> Tensor:
    band_hz = spectra.MIN_BPM / 60, spectra.MAX_BPM / 60
    waves = [spectra.band_passed(pos(colour), *band_hz) for colour in clip.flatten(2).mT.cpu().numpy()]
    return torch.from_numpy(np.stack(waves))
