"""The Divided Space-Time Mamba detector at the size of the thesis (Ben Salah 2025, 3.4.3 and 3.5.1).

Both scans run both ways, so a stream's state is its last 15 frames, and each step reads all 16 again.
The thesis does not say how tokens become boxes. Here each token predicts its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from cotside_training.models.decoder import Decoder
from cotside_training.models.detection import ANGLE_BINS, CLASSES, TOKEN_PIXELS, DetectorNetwork
from cotside_training.models.layers import sinusoids, squares
from cotside_training.models.mamba import ChannelMamba


@dataclass(frozen=True)
class ThesisDetectorConfig:
    size: int = 224
    frames: int = 16
    width: int = 768
    blocks: int = 12
    decoder_blocks: int = 4


class _DividedBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.space, self.time = ChannelMamba(width), ChannelMamba(width)

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = self.space(tokens.flatten(0, 1)).reshape(tokens.shape).transpose(1, 2)
        return self.time(tokens.flatten(0, 1)).reshape(tokens.shape).transpose(1, 2)


class ThesisDetector(DetectorNetwork):
    places: Tensor

    def __init__(self, config: ThesisDetectorConfig) -> None:
        super().__init__(config, config.size // TOKEN_PIXELS)
        self.width = width = config.width
        self.embed = nn.Linear(4 * TOKEN_PIXELS**2, width)
        self.register_buffer("places", sinusoids(len(self.cells), width), persistent=False)
        self.blocks = nn.Sequential(*(_DividedBlock(width) for _ in range(config.blocks)), nn.LayerNorm(width))
        self.score, self.box, self.angle = (nn.Linear(width, CLASSES * fields) for fields in (1, 4, ANGLE_BINS))
        nn.init.constant_(self.score.bias, -4.0)  # Nearly every token is background.

    def _embedded(self, clip: Tensor) -> Tensor:
        return self.embed(squares(clip.flatten(0, 1), TOKEN_PIXELS)).unflatten(0, clip.shape[:2])

    def _predict(self, tokens: Tensor) -> Tensor:
        heads = (self.score, self.box, self.angle)
        return torch.cat([head(tokens).unflatten(-1, (CLASSES, -1)) for head in heads], -1).transpose(-2, -3)

    def forward(self, clip: Tensor) -> Tensor:
        return self._predict(self.blocks(self._embedded(clip) + self.places))

    def step(self, image: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        now = self._embedded(image[None])[0]
        past = torch.where(state.abs().amax((1, 2), keepdim=True) > 0, state, now)  # With no past, a still.
        window = torch.cat([past, now])
        return self._predict(self.blocks(window[None] + self.places)[:, -1]), window[1:]

    def empty_state(self) -> Tensor:
        return self.places.new_zeros(self.config.frames - 1, *self.places.shape)

    def encode(self, clip: Tensor, hidden: Tensor, stand_in: Tensor) -> Tensor:
        return self.blocks(torch.where(hidden[..., None], stand_in, self._embedded(clip)) + self.places)

    def decoder(self) -> Decoder:
        return Decoder(
            self.width, 4 * TOKEN_PIXELS**2, len(self.cells), self.width // 2, self.config.decoder_blocks, True
        )

    def heading(self, raw: Tensor) -> Tensor:
        return self.angle_logits(raw).softmax(-1) @ self.directions

    def angle_logits(self, raw: Tensor) -> Tensor:
        return raw[..., 5:]
