"""Medians and quantiles of small arrays with no NaN. NumPy's own take ten times as long, nearly all of it overhead."""

from __future__ import annotations

from typing import Any

import numpy as np


def median(values: np.ndarray) -> Any:
    """Along the first axis, which must not be empty."""
    ranked, count = np.sort(values, axis=0), len(values)
    return 0.5 * ranked[(count - 1) // 2] + 0.5 * ranked[count // 2]


def quantile(values: np.ndarray, share: float) -> float:
    """Of a flat array that is not empty, interpolated between the two nearest values."""
    below, between = divmod(share * (len(values) - 1), 1)
    low, high = int(below), min(int(below) + 1, len(values) - 1)
    least, most = np.partition(values, (low, high))[[low, high]].tolist()
    return least + between * (most - least)
