"""The classical ways from three colours to one pulse. Each takes (T, 3) mean colours at 30 Hz."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cotside.numerics import spectra

SEGMENT = 48  # 1.6 s, as in both papers.
SKIN_PLANE = np.array([[0, 1, -1], [-2, 1, 1]])


def _segment_sums(values: np.ndarray) -> np.ndarray:
    totals = np.cumsum(np.concatenate([np.zeros_like(values[:1]), values]), 0)
    return totals[SEGMENT:] - totals[:-SEGMENT]


def _overlap_add(pieces: np.ndarray, weights: np.ndarray) -> np.ndarray:
    at = (np.arange(len(pieces))[:, None] + np.arange(SEGMENT)).ravel()
    centred = pieces - pieces.mean(1, keepdims=True)
    return np.bincount(at, (centred * weights).ravel()) / np.bincount(at, np.tile(weights, len(pieces)))


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a.std(1, keepdims=True) / (b.std(1, keepdims=True) + 1e-12)


def pos(colour: np.ndarray) -> np.ndarray:
    """The plane orthogonal to skin (Wang et al. 2017, algorithm 1).

    Each segment weighs R, G and B in its own way, so a frame gets the mean weights of the segments that hold it.
    The paper takes their sum, which fades the ends.
    """
    colour = colour.astype(float) + 1e-6
    change = colour - colour[0]
    drift = _segment_sums(change) / SEGMENT
    covariance = _segment_sums(change[:, :, None] * change[:, None]) / SEGMENT - drift[:, :, None] * drift[:, None]
    axes = SKIN_PLANE / (colour[0] + drift)[:, None]
    first, second = np.sqrt(np.abs((axes @ covariance * axes).sum(2))).T
    weights = axes[:, 0] + (first / (second + 1e-12))[:, None] * axes[:, 1]
    sums = np.zeros((len(colour) + SEGMENT - 1, 4))
    sums[SEGMENT - 1 : len(colour)] = np.column_stack([weights, np.ones(len(weights))])
    sums = _segment_sums(sums)
    return -(sums[:, :3] * colour).sum(1) / sums[:, 3]


def chrom(colour: np.ndarray, low_hz: float = 40 / 60, high_hz: float = 4.0) -> np.ndarray:
    """X minus alpha Y (de Haan and Jeanne 2013), band-passed before the Hann-weighted segments are cut."""
    red, green, blue = spectra.band_passed(colour / (spectra.smoothed(colour, SEGMENT / 3) + 1e-6), low_hz, high_hz).T
    x, y = (sliding_window_view(signal, SEGMENT) for signal in (3 * red - 2 * green, 1.5 * red + green - 1.5 * blue))
    return _overlap_add(x - _ratio(x, y) * y, np.hanning(SEGMENT + 2)[1:-1])


def green(colour: np.ndarray, low_hz: float = 0.5, high_hz: float = 250 / 60) -> np.ndarray:
    """The green channel alone (Verkruysse et al. 2008)."""
    return -spectra.band_passed(colour[:, 1] / (colour[:, 1].mean() + 1e-6), low_hz, high_hz)
