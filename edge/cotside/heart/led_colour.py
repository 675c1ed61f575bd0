"""Whether a rhythm has the colour of blood, or of a lamp."""

from __future__ import annotations

import itertools

import numpy as np

from cotside.numerics import spectra
from cotside.sample.window import Window

# Relative changes of R, G and B. Cameras differ, but all see the pulse in all three, and most in green.
BLOOD = np.array([(r, 1.0, b) for r, b in itertools.product((0.18, 0.32, 0.5, 0.7), (0.3, 0.48, 0.66, 0.85))])
LAMPS = np.array([(1.0, 1.0, 1.0), *np.eye(3)])  # White first, then the single colours of an LED.
MISFIT = 0.05  # How closely, as a share of its size, a real rhythm can be expected to match one of these.
# Log odds for an LED, above which a rate is refused. A weak pulse in a real camera often gives half of this.
LED_ODDS = 6.0


def blood_log_odds(window: Window, bpm: float) -> tuple[float, float]:
    """For blood against the likeliest lamp of any kind, and against the likeliest single-colour LED."""
    lines = window.colour_spectrum
    line, away = lines[spectra.nearest(bpm)], np.abs(spectra.BPM - bpm)
    noise = lines[(away > 12) & (away < 50)]
    covariance = (noise.T @ noise.conj()).real / len(noise) + (MISFIT**2 * np.abs(line).max() ** 2 + 1e-16) * np.eye(3)
    colours = np.vstack([BLOOD, LAMPS])
    whitened = colours @ np.linalg.inv(covariance)
    explained = np.abs(whitened @ line) ** 2 / (whitened * colours).sum(1)
    blood, lamps = explained[: len(BLOOD)].max(), explained[len(BLOOD) :]
    return float(blood - lamps.max()), float(blood - lamps[1:].max())
