"""Where a pulse network looks: how much its wave changes with each patch's colour."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch

from cotside.files.writing import write_atomically
from cotside_training.data.clips import FaceClip
from cotside_training.teachers import at_grid

TILE_PIXELS = 160


def saliency(network: Any, patches: np.ndarray) -> np.ndarray:
    """(T, G, G, 3)  ->  (G, G), summing to 1: the size of the gradient of the wave's power, by relative colour."""
    clip = torch.tensor(patches.transpose(3, 0, 1, 2)[None].copy(), device=next(network.parameters()).device)
    clip = at_grid(clip, network.config.grid).requires_grad_()
    (gradient,) = torch.autograd.grad(network(clip)[0].var(), clip)
    size = (gradient * clip.detach())[0].square().sum((0, 1)).sqrt()
    return (size / (size.sum() + 1e-30)).cpu().numpy()


def draw_saliency(network: Any, clips: Sequence[FaceClip], path: Path) -> None:
    """The faces in a row, and below each its saliency: yellow for the most, dark for none."""
    columns = []
    for clip in clips:
        assert clip.picture is not None
        face = cv2.resize(clip.picture[..., ::-1].copy(), (TILE_PIXELS, TILE_PIXELS))
        heat = saliency(network, clip.patches)
        levels = cv2.resize((255 * heat / (heat.max() + 1e-30)).astype(np.uint8), (TILE_PIXELS, TILE_PIXELS))
        columns.append(
            np.vstack([face, cv2.addWeighted(cv2.applyColorMap(levels, cv2.COLORMAP_INFERNO), 0.7, face, 0.3, 0)])
        )
    write_atomically(path, cv2.imencode(".png", np.hstack(columns))[1].tobytes())
