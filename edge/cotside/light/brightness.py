"""How much light and colour a picture has."""

from __future__ import annotations

import cv2
import numpy as np

DARK_LEVEL = 10.0  # Grey levels of green. Below this a pulse is under a fiftieth of a level.
CELLS = 36  # Along the shorter side, so that the smallest face fills a few cells.
CLIPPED = 245  # A tinted highlight turns white as its channels clip.
# A codec leaves this much false colour in a grey cell: so many levels, plus a share of its brightness.
CODEC_LEVELS, CODEC_SHARE = 0.8, 0.015
TINT_SPREAD = 0.3  # A tint differs by up to this share of itself between the dark and bright parts of a picture.
COLOURED_SHARE = 0.03  # A clock or a logo drawn on a night picture covers less of it than this.
SKIN_CELLS = 2  # But this many cells of the colour of skin are a small face on grey bedding.
PLAIN = 6.0  # With less spread in brightness, a picture of one colour cannot be told from a tinted one.


def brightness(colour: np.ndarray) -> float:
    """The grey level of green in the brighter parts."""
    stride = max(1, min(colour.shape[:2]) // 48)
    green = colour[::stride, ::stride, 1].ravel()
    return float(np.partition(green, at := len(green) * 3 // 4)[at])


def is_dark(colour: np.ndarray) -> bool:
    return brightness(colour) < DARK_LEVEL


def is_monochrome(colour: np.ndarray, slack: float = 1.0) -> bool:
    """Whether the picture is grey, or grey under one tint, as from a camera in its night mode.

    `slack` scales how much stray colour is allowed.
    """
    if colour.shape[:2] == (1, 1):
        return not np.ptp(colour)
    cells = _cells(colour)
    if cells.max() >= CLIPPED:
        cells = cells.compress(cells.max(0) < CLIPPED, axis=1)
    count = cells.shape[1]
    if not count:
        return False
    level = (cells[0] + cells[1] + cells[2]) / 3
    chroma = cells - level
    means = cells @ np.full(count, 1 / count, np.float32)
    red, green, blue = means.tolist()
    grey = (red + green + blue) / 3
    is_plain = float(level @ level) / count - grey**2 < PLAIN**2
    if blue > 2 * max(red, green) or (is_plain and np.abs(chroma).mean() > CODEC_LEVELS):
        return False  # The first is phototherapy, which is no night.
    # A face that fills the picture is nearly of one colour too, so a tint like skin's is given no allowance.
    added = means[:, None] - np.float32(grey)
    allowance = 0.0 if red > green > blue else TINT_SPREAD * max(abs(mean - grey) for mean in (red, green, blue))
    limit = slack * CODEC_SHARE * level + slack * (CODEC_LEVELS + allowance)
    # The tint either scales each channel, or is added to it.
    for tint in (added / (grey + 1e-6) * level, added):
        coloured = (np.abs(chroma - tint) > limit).any(0)
        few = np.count_nonzero(coloured) <= COLOURED_SHARE * count
        if few and _is_skin_coloured(cells[:, coloured]).sum() < SKIN_CELLS:
            return True
    return False


def _cells(colour: np.ndarray) -> np.ndarray:
    """(3, N) means of nine pixels each, which average the sensor's noise away."""
    rows = min(CELLS, colour.shape[0] // 3)
    columns = max(1, rows * colour.shape[1] // colour.shape[0])
    sparse = cv2.resize(colour, (3 * columns, 3 * rows), interpolation=cv2.INTER_NEAREST).astype(np.float32)
    return np.ascontiguousarray(cv2.resize(sparse, (columns, rows), interpolation=cv2.INTER_AREA).reshape(-1, 3).T)


def _is_skin_coloured(cells: np.ndarray) -> np.ndarray:
    red, green, blue = cells
    return (red > 1.1 * green) & (green > blue) & (green > 0.5 * red) & (blue > 0.25 * red)
