"""The bidirectional VisionMamba student (Ben Salah 2025, ch. 4) at `edge` size.

A tubelet here is one patch's mean colour over a few frames. One small block, shared by all patches,
decides how far to trust each patch at each moment; a deeper stack reads the pulse from the pooled
colour. The output is trained as an expectation, so it shrinks towards zero when the network is unsure.
Pretraining hides whole patches, for the length of the clip (4.4.5.1.2).
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cotside_training.models.layers import cell_centres, full_precision, take
from cotside_training.models.mamba import BiMamba, stack
from cotside_training.models.masking import Masker, StudentNetwork

POOLS = 2  # Room for a reference (bedding, or a covered patch) beside the skin.
TRUST_FRAMES = 12  # Frames in a token of the patch block.
PULSE_FRAMES = 4  # Frames in a token of the pulse stack.
SPAN = 8  # Local statistics are gathered in blocks of this many frames.
FEATURES = 14
TINY = 1e-5  # Squared per cent: well under the quietest camera's noise.


@dataclass(frozen=True)
class StudentConfig:
    frames: int = 240
    grid: int = 5
    trust_width: int = 24
    width: int = 64
    blocks: int = 4


def _smoother(length: int, sigma: float) -> Tensor:
    """A matrix that takes a Gaussian local mean along the last axis."""
    at = torch.arange(length)
    weights = torch.exp(-0.5 * ((at[:, None] - at[None]) / sigma) ** 2)
    weights = weights * (weights > 1e-6)
    return weights / weights.sum(0)


class Colour(nn.Module):
    """Raw patch colours as changes in per cent. The pulse is a fraction of a grey level: keep this in float32."""

    trend: Tensor
    opponent: Tensor

    def __init__(self, frames: int) -> None:
        super().__init__()
        self.register_buffer("trend", _smoother(frames, 14.0), persistent=False)  # Passes 30 bpm at two thirds.
        # Brightness, and the two axes of the plane orthogonal to skin (Wang et al. 2017).
        self.register_buffer(
            "opponent", torch.tensor([[1 / 3, 1 / 3, 1 / 3], [0, 1, -1], [-2, 1, 1]]), persistent=False
        )

    @full_precision
    def forward(self, clip: Tensor) -> tuple[Tensor, Tensor]:
        """(B, 3, T, G, G)  ->  changes (B, P, 3, T), and what the patch block sees (B, P, 12, T / 2)."""
        logs = self.opponent @ (clip.flatten(3).permute(0, 3, 1, 2) + 2).log()
        centred = 100 * (logs - logs.mean(-1, keepdim=True))
        change = centred - centred @ self.trend
        pairs = change.unflatten(-1, (-1, 2))
        slow, fast = pairs.mean(-1), pairs[..., 1] - pairs[..., 0]
        level = logs.unflatten(-1, (-1, 2)).mean(-1)
        tone = 3 * (level - level.mean(1, keepdim=True))
        squashed = slow / (0.3 + slow.abs())
        agreement = 2 * squashed * squashed.mean(1, keepdim=True)
        return change, torch.cat([squashed, (slow**2 + fast**2 + TINY).log() / 4 + 0.5, tone.tanh(), agreement], 2)


class Projections(nn.Module):
    """The classical readings of a colour trace, each scaled by its own local size. Also float32."""

    detail: Tensor
    local: Tensor

    def __init__(self, frames: int) -> None:
        super().__init__()
        self.register_buffer("detail", _smoother(frames, 1.0) - _smoother(frames, 3.5), persistent=False)
        self.register_buffer("local", _smoother(frames // SPAN, 2.5), persistent=False)

    def _mean(self, x: Tensor) -> Tensor:
        return x.mean(-1, keepdim=True).transpose(-1, -2).matmul(self.local).transpose(-1, -2)

    def _without(self, x: Tensor, other: Tensor) -> Tensor:
        return x - other * (self._mean(x * other) / (self._mean(other * other) + TINY))

    @full_precision
    def forward(self, pooled: Tensor) -> Tensor:
        """(B, POOLS, 3, T)  ->  (B, 2 * POOLS * FEATURES, T): the whole band, and the fast rates alone."""
        bands = torch.cat([pooled, pooled @ self.detail], 1).unflatten(-1, (-1, SPAN))
        bright, first, second = bands.split(1, 2)
        pos = first + second * ((self._mean(first**2) + TINY) / (self._mean(second**2) + TINY)).sqrt()
        # What is left of the pulse's direction once all that a pulse cannot cause is regressed out.
        along = 0.31 * first + 0.83 * second
        blind = bright - 0.9 * along
        across = self._without(0.83 * first - 0.31 * second, blind)
        cleaned = self._without(self._without(along, blind), across)
        signals = torch.cat([bands, pos, cleaned, self._without(first, bright), self._without(second, bright)], 2)
        power = self._mean(signals**2) + TINY
        sizes = (power.log() / 4 + 1).expand_as(signals)
        return torch.cat([signals / power.sqrt(), sizes], 2).flatten(3).flatten(1, 2)


class PatchDecoder(nn.Module):
    """Rebuilds hidden patches' colour changes from the pulse stack's tokens and each patch's place."""

    def __init__(self, config: StudentConfig) -> None:
        super().__init__()
        width, group = config.trust_width, TRUST_FRAMES // PULSE_FRAMES
        self.narrow = nn.Conv1d(config.width, width, group, group)
        self.places = nn.Embedding(config.grid**2, width)
        self.rebuild = nn.Sequential(stack(width, 1, False), nn.LayerNorm(width), nn.Linear(width, 3 * TRUST_FRAMES))

    def forward(self, tokens: Tensor, hidden: Tensor) -> Tensor:
        wanted = self.narrow(tokens.mT).mT[:, None] + 0.1 * self.places(hidden)[:, :, None]
        return self.rebuild(wanted.flatten(0, 1)).reshape(*hidden.shape, -1)


class Student(StudentNetwork):
    stretch: Tensor

    def __init__(self, config: StudentConfig) -> None:
        super().__init__()
        self.config = config
        self.colour = Colour(config.frames)
        self.patch_tokens = nn.Linear(12 * TRUST_FRAMES // 2, config.trust_width)
        self.patch_block = BiMamba(config.trust_width, config.trust_width, heads=2, state_size=4)
        self.trust = nn.Sequential(nn.LayerNorm(config.trust_width), nn.Linear(config.trust_width, POOLS))
        tokens = config.frames // TRUST_FRAMES
        stretch = F.interpolate(_smoother(tokens, 0.8)[None], config.frames, mode="linear")[0]
        self.register_buffer("stretch", stretch, persistent=False)
        self.projections = Projections(config.frames)
        self.tokens = nn.Conv1d(2 * POOLS * FEATURES, config.width, 2 * PULSE_FRAMES, PULSE_FRAMES, PULSE_FRAMES // 2)
        self.blocks = nn.Sequential(*(BiMamba(config.width, 96, kernel=11) for _ in range(config.blocks)))
        self.norm = nn.LayerNorm(config.width)
        self.head = nn.Conv1d(config.width, PULSE_FRAMES, 3, padding=1)

    def forward(self, clip: Tensor) -> tuple[Tensor, Tensor]:
        """clip (B, 3, T, G, G) in grey levels  ->  the pulse (B, T), and each patch's mean weight (B, G * G)."""
        tokens, weights = self._encode(clip)
        return self._pulse(tokens), weights.mean((1, 3))

    def _encode(self, clip: Tensor) -> tuple[Tensor, Tensor]:
        change, seen = self.colour(clip)
        tubelets = seen.unflatten(-1, (-1, TRUST_FRAMES // 2)).transpose(2, 3).flatten(3).flatten(0, 1)
        trust = self.trust(self.patch_block(self.patch_tokens(tubelets))).unflatten(0, change.shape[:2])
        pooled, weights = self._pool(change, trust)
        return self.norm(self.blocks(self.tokens(self.projections(pooled)).mT)), weights

    @full_precision
    def _pool(self, change: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
        weights = (2 * trust).softmax(1).permute(0, 3, 1, 2) @ self.stretch  # (B, POOLS, P, T)
        return (weights[:, :, :, None] * change[:, None]).sum(2), weights

    def _pulse(self, tokens: Tensor) -> Tensor:
        return self.head(tokens.mT).mT.flatten(1)

    def tubelets(self, clip: Tensor) -> Tensor:
        change = self.colour(clip)[0]
        return (change / (0.3 + change.abs())).mT.flatten(2)

    def describe(self, clip: Tensor) -> Tensor:
        seen = self.colour(clip)[1]
        summary = torch.cat([seen.mean(-1), seen.std(-1)], -1)
        return 3 * (summary - summary.mean(1, keepdim=True))

    def masker(self) -> Masker:
        return Masker(24, cell_centres(self.config.grid), self.config.trust_width, 2, per_channel=False)

    def decoder(self) -> PatchDecoder:
        return PatchDecoder(self.config)

    def masked(self, clip: Tensor, visible: Tensor, hidden: Tensor, decoder: PatchDecoder) -> tuple[Tensor, Tensor]:
        patches = take(clip.flatten(3).flatten(1, 2).mT, visible).mT.unflatten(1, clip.shape[1:3])
        tokens, _ = self._encode(patches[..., None])
        return self._pulse(tokens), decoder(tokens, hidden)
