"""The Divided Space-Time Mamba detector (Ben Salah 2025, ch. 3) at `edge` size.

It departs from the thesis to fit a CPU: a convolutional stem makes the tokens, time is causal with
an explicit state, each cell predicts its own boxes, and the angle covers 360 degrees.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cotside_training.models.mamba import BiMamba, CausalMamba

CLASSES = 2  # Face, thorax.
FIELDS = 7  # Score, centre x and y, width, height, cosine and sine.
TYPICAL_SIZE = 0.3  # Of a box, in views. Sizes and offsets are predicted against it.


@dataclass(frozen=True)
class DetectorConfig:
    size: int = 128
    widths: tuple[int, int, int, int] = (16, 32, 64, 96)
    blocks: int = 2


def _conv(inputs: int, outputs: int, stride: int = 1, kernel: int = 3) -> nn.Sequential:
    conv = nn.Conv2d(inputs, outputs, kernel, stride, (kernel - 1) // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = _conv(width, width)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.body(x)


class DividedBlock(nn.Module):
    """Across space within each frame (eq. 3.9), then across time at each place."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.space = BiMamba(width, width)
        self.time = CausalMamba(width, width // 3)

    def forward(self, tokens: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        batch, frames, places, _ = tokens.shape
        tokens = self.space(tokens.flatten(0, 1)).unflatten(0, (batch, frames))
        tokens, state = self.time(tokens.transpose(1, 2).flatten(0, 1), state)
        return tokens.unflatten(0, (batch, places)).transpose(1, 2), state


class Detector(nn.Module):
    cells: Tensor

    def __init__(self, config: DetectorConfig) -> None:
        super().__init__()
        self.config = config
        first, second, third, width = config.widths
        self.stem = nn.Sequential(
            _conv(4, first, 2, 4), _conv(first, second, 2), _Residual(second), _conv(second, third, 2), _Residual(third)
        )
        self.tokenize = nn.Sequential(_conv(third, width, 2), _Residual(width), _Residual(width))
        self.blocks = nn.ModuleList(DividedBlock(width) for _ in range(config.blocks))
        self.context = nn.Sequential(_conv(width, width), _conv(width, third, kernel=1))
        self.head = nn.Sequential(
            nn.Conv2d(third, third, 3, padding=1, groups=third, bias=False),
            _conv(third, third, kernel=1),
            last := nn.Conv2d(third, CLASSES * FIELDS, 1),
        )
        with torch.no_grad():
            assert last.bias is not None
            last.weight.mul_(0.2)
            last.bias.zero_()[::FIELDS] = -4.0  # Nearly every cell is background.
        centres = (torch.arange(config.size // 8) + 0.5) / (config.size // 8) - 0.5
        self.register_buffer("cells", torch.cartesian_prod(centres, centres).flip(1), persistent=False)

    def forward(self, clip: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """clip (B, T, 4, S, S)  ->  raw predictions (B, T, CLASSES, cells, FIELDS), and the state after the clip."""
        batch, frames = clip.shape[:2]
        fine = self.stem(clip.flatten(0, 1).contiguous(memory_format=torch.channels_last))
        grid = self.tokenize(fine).permute(0, 2, 3, 1).unflatten(0, (batch, frames))  # (B, T, rows, columns, width)
        states = []
        for index, block in enumerate(self.blocks):
            tokens, after = block(grid.flatten(2, 3), None if state is None else state[index])
            grid = tokens.reshape(grid.shape).transpose(2, 3)  # Blocks scan along rows and columns in turn.
            states.append(after)
        if len(self.blocks) % 2:
            grid = grid.transpose(2, 3)
        coarse = self.context(grid.flatten(0, 1).permute(0, 3, 1, 2).contiguous(memory_format=torch.channels_last))
        raw = self.head(fine + F.interpolate(coarse, scale_factor=2.0))
        return raw.permute(0, 2, 3, 1).reshape(batch, frames, -1, CLASSES, FIELDS).transpose(2, 3), torch.stack(states)

    def decode(self, raw: Tensor) -> Tensor:
        """Raw predictions as the contract's `boxes`, in views from the view's centre."""
        score, offset, log_size, heading = raw.split([1, 2, 2, 2], -1)
        size = TYPICAL_SIZE * log_size.clamp(-4.0, 3.0).exp()
        return torch.cat([score.sigmoid(), self.cells + offset * (TYPICAL_SIZE / 2), size, heading], -1)
