"""Checkpoints: tensors and plain values only, so that loading one runs no code."""

from __future__ import annotations

import pickle
from pathlib import Path
from typing import Any

import torch

from cotside.errors import InputError

FORMAT_VERSION = 1


def save(path: Path, content: dict[str, Any]) -> None:
    """Write atomically: an interruption leaves the previous checkpoint whole."""
    partial = path.with_name(path.name + ".partial")
    torch.save({"format": FORMAT_VERSION, **content}, partial)
    partial.replace(path)


def load(path: Path, model: str | None = None) -> dict[str, Any]:
    """Read a checkpoint, and check that it holds the kind of `model` named."""
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, RuntimeError, EOFError, KeyError, IndexError, pickle.UnpicklingError) as error:
        raise InputError(
            f"{path} is missing or is not a checkpoint; name a .pt file written by cotside train"
        ) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT_VERSION:
        raise InputError(f"{path} is not in checkpoint format {FORMAT_VERSION}; use the cotside that wrote it")
    if model is not None and content["model"] != model:
        raise InputError(f"{path} holds a {content['model']}, not a {model}; name another checkpoint")
    return content
