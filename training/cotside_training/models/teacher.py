"""A teacher in the manner of PhysMamba (Luo et al. 2024), which Ben Salah (2025, 4.4.4) distils from.

Normalized frame differences pass a convolutional stem, then a slow and a fast stream of
temporal-difference Mamba blocks. The fast stream feeds the slow one at each stage.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cotside_training.models.layers import ChannelAttention, TemporalDifferenceConv, full_precision, normalized
from cotside_training.models.mamba import stack


@dataclass(frozen=True)
class TeacherConfig:
    frames: int = 120
    grid: int = 10
    stem: tuple[int, ...] = (12, 16)  # Each layer halves the picture.
    width: int = 32
    blocks: int = 2
    per_channel: bool = False


@full_precision
def normalized_differences(clip: Tensor) -> Tensor:
    """(B, 3, T, H, W): the difference of neighbouring frames over their sum, scaled to unit spread in each clip."""
    ratio = (clip[:, :, 1:] - clip[:, :, :-1]) / (clip[:, :, 1:] + clip[:, :, :-1] + 1)
    spread = (ratio.square().mean((1, 2, 3, 4), keepdim=True) + 1e-12).sqrt()
    return F.pad(ratio / spread, (0, 0, 0, 0, 1, 0))


class _Block(nn.Module):
    def __init__(self, width: int, per_channel: bool) -> None:
        super().__init__()
        self.local = normalized(TemporalDifferenceConv(width, width))
        self.mamba, self.attention = stack(width, 1, per_channel), ChannelAttention(width)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.attention(self.mamba(self.local(x).flatten(2).mT).mT.reshape(x.shape))


class Teacher(nn.Module):
    def __init__(self, config: TeacherConfig) -> None:
        super().__init__()
        self.config, slow, fast = config, config.width, config.width // 2
        self.stem = nn.Sequential()
        for inputs, outputs in zip((3, *config.stem), config.stem, strict=False):
            conv = nn.Conv3d(inputs, outputs, (1, 3, 3) if inputs == 3 else 3, padding=(int(inputs != 3), 1, 1))
            self.stem.extend([normalized(conv), nn.AvgPool3d((1, 2, 2))])
        self.to_slow, self.to_fast = (
            nn.Conv3d(config.stem[-1], width, (stride, 1, 1), (stride, 1, 1))
            for width, stride in ((slow, 4), (fast, 2))
        )
        self.slow, self.fast = (
            nn.ModuleList(_Block(width, config.per_channel) for _ in range(config.blocks)) for width in (slow, fast)
        )
        self.lateral = nn.ModuleList(nn.Conv3d(fast, slow, (3, 1, 1), (2, 1, 1), (1, 0, 0)) for _ in self.slow)
        self.widen = nn.ConvTranspose1d(slow, fast, 4, 2, 1)
        self.head = nn.Sequential(
            nn.ConvTranspose1d(2 * fast, fast, 4, 2, 1), nn.ELU(), nn.Conv1d(fast, 1, 5, padding=2)
        )

    def forward(self, clip: Tensor) -> tuple[Tensor]:
        """clip (B, 3, T, G, G) in grey levels  ->  the pulse (B, T)."""
        features = self.stem(normalized_differences(clip))
        slow, fast = self.to_slow(features), self.to_fast(features)
        for slow_block, fast_block, lateral in zip(self.slow, self.fast, self.lateral, strict=True):
            fast = fast_block(fast)
            slow = slow_block(slow + lateral(fast))
        return (self.head(torch.cat([self.widen(slow.mean((3, 4))), fast.mean((3, 4))], 1))[:, 0],)
