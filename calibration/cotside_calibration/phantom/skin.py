"""How skin looks to a camera, from dark to pale, and how much of the pulse gets out through it."""

from __future__ import annotations

import numpy as np

from cotside_calibration.phantom.canvas import Rng

PALE_RGB = np.array([236.0, 192.0, 172.0])
# Melanin absorbs more towards blue. This is the optical density of the darkest skin, in encoded values.
MELANIN_DENSITY = np.array([1.05, 1.35, 1.55])
SURFACE_RGB = 14.0  # Light thrown back by the surface, which has met neither melanin nor blood.
# The pulse's strength in R, G and B for an ordinary camera under white light, relative to green.
PULSE_SIGNATURE = np.array([0.43, 1.0, 0.69])


def skin_colour(rng: Rng, melanin: float) -> np.ndarray:
    """RGB for `melanin` from 0 (palest) to 1 (darkest), a little flushed or jaundiced at random."""
    flush, jaundice = rng.uniform(-0.03, 0.14), rng.uniform(0, 0.12)
    density = melanin * MELANIN_DENSITY + flush * np.array([0.1, 1.0, 0.8]) + jaundice * np.array([0, 0.1, 1.0])
    return (PALE_RGB - SURFACE_RGB) * np.exp(-density) + SURFACE_RGB


def pulse_signature(rng: Rng, melanin: float, spread: float = 0.12) -> np.ndarray:
    """Relative change of R, G and B for a unit pulse. It is weaker in dark skin, where the surface counts for more."""
    diffuse = (PALE_RGB - SURFACE_RGB) * np.exp(-melanin * MELANIN_DENSITY)
    through_melanin = diffuse / (diffuse + SURFACE_RGB) * (1 - 0.3 * melanin)
    return PULSE_SIGNATURE * through_melanin * np.exp(rng.normal(0, spread, 3) * [1.5, 0.3, 1.0])
