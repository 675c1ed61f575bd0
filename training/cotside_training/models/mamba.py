"""Selective state space blocks, with the scan in Mamba-2's matrix form so that it exports as plain ops.

The recurrence is eq. 3.3 of Ben Salah (2025) with the zero-order hold of eq. 3.2 and one decay a head:

    h[t] = a[t] h[t-1] + (1 - a[t]) x[t] B[t]'        y[t] = h[t] C[t]

The state is a weighted mean of its inputs, so it stays bounded however long a box runs.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional as F

LOG_DECAY_LIMIT = -30.0  # Below this the weight is nil, and exp would only make slow denormal numbers.


def scan_weights(log_decay: Tensor, reverse: bool = False) -> Tensor:
    """(..., L) log a  ->  (..., L, L): the share of input s in the state at t."""
    length = log_decay.shape[-1]
    total = log_decay.cumsum(-1)
    causal = torch.ones(length, length, dtype=log_decay.dtype, device=log_decay.device).tril()
    if reverse:
        total, causal = log_decay - total, causal.T
    kept = (total[..., :, None] - total[..., None, :]).clamp(LOG_DECAY_LIMIT, 0.0).exp()
    return kept * (causal * (1 - log_decay.exp())[..., None, :])


def scan(x: Tensor, log_decay: Tensor, b: Tensor, c: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """x (B, H, L, P), log_decay (B, H, L), b and c (B, 1, L, N), state (B, H, N, P)  ->  y like x, and the last
    state.
    """
    weights = scan_weights(log_decay)
    y = (weights * (c @ b.mT)) @ x
    last = b.mT @ (weights[..., -1, :, None] * x)
    if state is not None:
        carried = log_decay.cumsum(-1).clamp(min=LOG_DECAY_LIMIT).exp()[..., None]  # (B, H, L, 1)
        y = y + carried * (c @ state)
        last = last + carried[..., -1:, :] * state
    return y, last


def scan_both_ways(x: Tensor, forward_decay: Tensor, backward_decay: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """The sum of a forward and a backward scan (eq. 3.8), in one product."""
    return ((scan_weights(forward_decay) + scan_weights(backward_decay, reverse=True)) * (c @ b.mT)) @ x


class _Mixer(nn.Module):
    """The projections into and out of a scan."""

    def __init__(self, width: int, inner: int, heads: int, state_size: int, directions: int) -> None:
        super().__init__()
        self.heads, self.inner, self.state_size = heads, inner, state_size
        self.norm = nn.LayerNorm(width)
        self.project_in = nn.Linear(width, 2 * inner + 2 * state_size)
        self.project_step = nn.Linear(width, directions * heads)
        self.skip = nn.Parameter(torch.ones(inner))
        self.project_out = nn.Linear(inner, width)
        with torch.no_grad():  # Heads start with memories from about two steps to about thirty.
            self.project_step.bias.copy_(torch.linspace(-3.4, -0.4, heads).repeat(directions))
            self.project_step.weight.mul_(0.3)

    def by_head(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.heads, -1)).transpose(1, 2)

    def finish(self, y: Tensor, x: Tensor, gate: Tensor) -> Tensor:
        return self.project_out((y.transpose(1, 2).flatten(2) + self.skip * x) * F.silu(gate))


class BiMamba(_Mixer):
    """A residual bidirectional block over (B, L, width). The two directions share all but their decay."""

    def __init__(self, width: int, inner: int, heads: int = 4, state_size: int = 16, kernel: int = 3) -> None:
        super().__init__(width, inner, heads, state_size, directions=2)
        channels = inner + 2 * state_size
        self.conv = nn.Conv2d(channels, channels, (1, kernel), padding=(0, kernel // 2), groups=channels)

    def forward(self, tokens: Tensor) -> Tensor:
        normed = self.norm(tokens)
        gate, mixed = self.project_in(normed).split([self.inner, self.inner + 2 * self.state_size], -1)
        mixed = self.conv(mixed.contiguous()[:, None].permute(0, 3, 1, 2)).permute(0, 2, 3, 1).flatten(1, 2)
        x, b, c = F.silu(mixed).split([self.inner, self.state_size, self.state_size], -1)
        forward_decay, backward_decay = (-F.softplus(self.project_step(normed))).mT.split(self.heads, 1)
        y = scan_both_ways(self.by_head(x), forward_decay, backward_decay, b[:, None], c[:, None])
        return tokens + self.finish(y, x, gate)


class CausalMamba(_Mixer):
    """A residual causal block over (B, L, width). Any split of a sequence gives the same result, state carried."""

    # At least 40% of the state is renewed each step. Short training clips then show the steady state,
    # and a patient who has left is forgotten within a few detections.
    MIN_STEP = 0.5

    def __init__(self, width: int, inner: int, heads: int = 2, state_size: int = 4) -> None:
        super().__init__(width, inner, heads, state_size, directions=1)
        self.state_shape = (heads, state_size, inner // heads)

    def forward(self, tokens: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        normed = self.norm(tokens)
        gate, mixed = self.project_in(normed).split([self.inner, self.inner + 2 * self.state_size], -1)
        x, b, c = F.silu(mixed).split([self.inner, self.state_size, self.state_size], -1)
        log_decay = (-self.MIN_STEP - F.softplus(self.project_step(normed))).mT
        y, state = scan(self.by_head(x), log_decay, b[:, None], c[:, None], state)
        return tokens + self.finish(y, x, gate), state
