"""The light on what lies round a region, as a reference against flicker."""

from __future__ import annotations

import numpy as np

from cotside.locate.scene import SceneGrid, hue
from cotside.numerics.boxes import Box
from cotside.numerics.quantiles import median

REFERENCE_CELLS = 48  # More cells cost time and remove no more noise.
FEWEST_CELLS = 8  # With fewer, one moving edge would pass for the light.
SAME_HUE = 0.09  # Distance in log chromaticity within which a cell may be the patient's own skin.
DARKEST, BRIGHTEST = 6, 250  # A cell outside these grey levels is clipped, and does not follow the light.
FAR = 1.5  # Region sizes from its centre, beyond which most of the picture is bedding.


def surround(grid: SceneGrid, region: Box, end_s: float, frames: int) -> np.ndarray | None:
    """The relative change of colour, (frames, 3), in what lies round `region` and is not its skin."""
    distance = grid.distance(region)
    # Half of the region may be cloth, so its reddest cells stand for skin as well as its typical one.
    hues = hue(grid.latest)
    inside = hues[distance <= max(0.35, distance.min())]
    skins = np.array([median(inside), inside[np.argsort(inside[:, 0])[len(inside) * 4 // 5]]])
    outside = distance > 0.5 + grid.cell / max(region.w, region.h)
    usable = outside & (grid.latest.min(-1) > DARKEST) & (grid.latest.max(-1) < BRIGHTEST)
    other = usable & (np.linalg.norm(hues[:, :, None] - skins, axis=-1).min(-1) > SAME_HUE)
    # Bedding may be the colour of skin, and is then told from it by distance alone.
    chosen = other if other.sum() >= FEWEST_CELLS else usable & (distance > FAR)
    if chosen.sum() < FEWEST_CELLS:
        return None
    nearest = np.argsort(np.where(chosen, distance, np.inf), axis=None)[: min(chosen.sum(), 2 * REFERENCE_CELLS)]
    nearest = nearest[:: 1 + len(nearest) // (REFERENCE_CELLS + 1)]
    cells = grid.history.window(end_s, frames, pick=nearest)
    # The mean of the middle half of the cells leaves out a limb's pulse and a moving edge, which are in the minority.
    ranked = np.sort((cells / (cells.mean(0) + 1e-3) - 1).transpose(0, 2, 1))
    return ranked[..., len(nearest) // 4 : -(len(nearest) // 4)].mean(-1)
