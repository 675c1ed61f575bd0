"""The training loop that every recipe shares: seeded, resumable, and keeping the best weights."""

from __future__ import annotations

import copy
import logging
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from cotside.errors import CotsideError, InputError
from cotside_training import checkpoints
from cotside_training.optimizer import optimizers

log = logging.getLogger(__name__)

WARM_UP_STEPS = 100
COOL_DOWN_SHARE = 0.5  # The rate is flat until then, so a run can be lengthened when it is resumed.
AVERAGE_STEPS = 200  # The weights that are validated and kept are a moving average over about this many steps.


class Recipe(Protocol):
    """A model, its data and its loss. The batch depends on the seed and the step alone."""

    name: str
    learning_rate: float

    @property
    def config(self) -> Any: ...
    def build(self) -> nn.Module: ...
    def loss(self, model: Any, step: int) -> Tensor: ...
    def validate(self, model: Any) -> dict[str, float]:
        """Figures on held-out data. The lowest `loss` marks the best weights."""
        ...


@dataclass(frozen=True)
class Run:
    out: Path
    steps: int
    seed: int = 0
    init: Path | None = None
    validate_every: int = 250


def rate_factor(step: int, steps: int) -> float:
    return min(1.0, (step + 1) / min(WARM_UP_STEPS, steps / 10), (steps - step) / (COOL_DOWN_SHARE * steps))


def train(recipe: Recipe, run: Run) -> Path:
    """Train, carrying on from `last.pt` in `run.out` if it is there. Returns the path of the best weights."""
    torch.manual_seed(run.seed)
    model = recipe.build()
    if run.init is not None:
        model.load_state_dict(checkpoints.load(run.init, recipe.name)["weights"])
    average = copy.deepcopy(model).eval()
    steppers = optimizers(model, recipe.learning_rate, weight_decay=0.05)
    identity = {"model": recipe.name, "config": asdict(recipe.config), "seed": run.seed}
    last, best = run.out / "last.pt", run.out / "best.pt"
    start, best_loss = 0, float("inf")
    run.out.mkdir(parents=True, exist_ok=True)
    if last.exists():
        saved = checkpoints.load(last)
        if any(saved[key] != value for key, value in identity.items()):
            raise InputError(f"{run.out} holds a run with another model or seed; choose another --out")
        model.load_state_dict(saved["live_weights"])
        average.load_state_dict(saved["weights"])
        for stepper, state in zip(steppers, saved["optimizers"], strict=True):
            stepper.load_state_dict(state)
        start, best_loss = saved["step"], saved["best_loss"]
        log.info("resuming at step %d", start)

    began, losses = time.monotonic(), []
    for step in range(start, run.steps):
        losses.append(
            _update(model, steppers, recipe.loss(model, step), recipe.learning_rate * rate_factor(step, run.steps))
        )
        _follow(average, model, 1 / min(AVERAGE_STEPS, 1 + step / 10))
        done = step + 1
        if done % run.validate_every and done < run.steps:
            continue
        with torch.no_grad():
            figures = recipe.validate(average)
        kept = {**identity, "step": done, "validation": figures, "weights": average.state_dict()}
        if figures["loss"] < best_loss:
            best_loss = figures["loss"]
            checkpoints.save(best, kept)
        resume = {
            "live_weights": model.state_dict(),
            "optimizers": [s.state_dict() for s in steppers],
            "best_loss": best_loss,
        }
        checkpoints.save(last, kept | resume)
        minutes_left = (time.monotonic() - began) / (done - start) * (run.steps - done) / 60
        shown = "  ".join(f"{name} {value:.4f}" for name, value in figures.items())
        log.info(
            "step %d/%d  train %.4f  validation: %s  (%.0f min left)",
            done,
            run.steps,
            sum(losses) / len(losses),
            shown,
            minutes_left,
        )
        losses.clear()
    return best


def _update(model: nn.Module, steppers: list[torch.optim.Optimizer], loss: Tensor, rate: float) -> float:
    if not loss.isfinite():
        raise CotsideError("the loss is no longer finite; the last checkpoint is intact, so check the data and resume")
    model.zero_grad()
    loss.backward()
    nn.utils.clip_grad_norm_(model.parameters(), 2.0)
    for stepper in steppers:
        for group in stepper.param_groups:
            group["lr"] = rate
        stepper.step()
    return loss.item()


@torch.no_grad()
def _follow(average: nn.Module, model: nn.Module, share: float) -> None:
    for kept, live in zip(average.state_dict().values(), model.state_dict().values(), strict=True):
        if kept.is_floating_point():
            kept.lerp_(live, share)
