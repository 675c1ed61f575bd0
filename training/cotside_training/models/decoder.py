"""The decoder that rebuilds hidden tokens in pretraining, and is then thrown away."""

from __future__ import annotations

from torch import Tensor, nn

from cotside_training.models.layers import sinusoids
from cotside_training.models.mamba import stack


class Decoder(nn.Module):
    positions: Tensor

    def __init__(self, inputs: int, outputs: int, length: int, width: int, blocks: int, per_channel: bool) -> None:
        super().__init__()
        self.narrow = nn.Linear(inputs, width)
        self.register_buffer("positions", sinusoids(length, width), persistent=False)
        self.rebuild = nn.Sequential(stack(width, blocks, per_channel), nn.LayerNorm(width), nn.Linear(width, outputs))

    def forward(self, features: Tensor) -> Tensor:
        """(B, length, inputs)  ->  (B, length, outputs)."""
        return self.rebuild(self.narrow(features) + self.positions)
