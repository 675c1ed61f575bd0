"""Muon for the hidden matrices and AdamW for the rest.

Muon replaces each matrix's momentum by the nearest orthogonal matrix. Torch's own takes only 2-D
weights and works in bfloat16, which most CPUs emulate slowly.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

MIN_RANK = 16  # Thinner matrices (heads, depthwise filters, first layers) do better under AdamW.
MOMENTUM = 0.93


def orthogonalize(matrix: Tensor) -> Tensor:
    """Five Newton-Schulz steps, which bring every singular value near 1."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x.T if tall else x


class Muon(torch.optim.Optimizer):
    def __init__(self, parameters: list[nn.Parameter], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 1 - MOMENTUM)
                update = orthogonalize(weight.grad.lerp(momentum, MOMENTUM).flatten(1))
                scale = 0.2 * max(update.shape) ** 0.5  # The size of an AdamW step, so that both share a rate.
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(update.reshape(weight.shape), alpha=group["lr"] * scale)


def optimizers(model: nn.Module, lr: float, weight_decay: float) -> list[torch.optim.Optimizer]:
    matrices: list[nn.Parameter] = []
    others: list[nn.Parameter] = []
    for weight in model.parameters():
        wide = weight.ndim > 1 and min(weight.flatten(1).shape) >= MIN_RANK
        (matrices if wide else others).append(weight)
    adam = torch.optim.AdamW(others, lr, (0.9, 0.99), weight_decay=0.0)
    return [Muon(matrices, lr, weight_decay), adam] if matrices else [adam]
