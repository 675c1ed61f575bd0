"""A recording that is already reduced to the mean level of skin: `time_s,r,g,b`, or `time_s,ir`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cotside.cameras.frame import MAX_GAP_S, MIN_FPS, Frame, Source
from cotside.cameras.frame_rate import is_usable_fps
from cotside.errors import InputError
from cotside.files.tables import read_series
from cotside.numerics.resampling import MAX_FPS

COLUMNS = (("r", "g", "b"), ("red", "green", "blue"), ("ir",), ("nir",), ("infrared",))  # In order of preference.
# An infrared sensor may use any part of its 16 bits. Its bright levels are scaled to this: well lit, and unclipped.
BRIGHT_INFRARED_LEVEL = 200.0


class Trace(Source):
    """Each row is a frame of one pixel. Infrared is given as three equal channels, like any grey picture."""

    def __init__(self, path: Path) -> None:
        _, t_s, levels = read_series(path, *COLUMNS)
        gaps_s = np.diff(t_s)
        if not len(gaps_s):
            raise InputError(f"{path} has only one moment in it; a pulse needs several seconds")
        if not is_usable_fps(rate := 1 / np.median(gaps_s)):
            raise InputError(
                f"{path} has {rate:.3g} rows a second, outside {MIN_FPS:g} to {MAX_FPS:g}; "
                "check that time_s is in seconds"
            )
        if gaps_s.max() > MAX_GAP_S:
            raise InputError(
                f"{path} jumps by {gaps_s.max():g} s after time_s {t_s[gaps_s.argmax()]:g}; "
                "correct that row or split the file"
            )
        self.start_s, self._t_s = float(t_s[0]), t_s - t_s[0]
        self._colours = np.broadcast_to(_on_8_bit_scale(levels, path), (len(t_s), 3)).astype(np.float32, order="C")

    def __iter__(self) -> Iterator[Frame]:
        for t_s, colour in zip(self._t_s, self._colours, strict=True):
            yield Frame(round(float(t_s), 6), colour.reshape(1, 1, 3))


def _on_8_bit_scale(levels: np.ndarray, path: Path) -> np.ndarray:
    """One gain for the whole trace, so that relative changes, and with them the pulse, are kept."""
    kind, limit = ("infrared levels", 65535) if levels.shape[1] == 1 else ("colours", 255)
    if levels.min() < 0 or levels.max() > limit:
        raise InputError(
            f"{path} has {kind} from {levels.min():g} to {levels.max():g}; give raw means from 0 to {limit}, or 0 to 1"
        )
    if levels.max() <= 1:
        return levels * 255
    if levels.max() <= 255:
        return levels
    bright = np.percentile(levels, 99)  # A few saturated rows must not darken the rest.
    return np.minimum(levels * min(1.0, BRIGHT_INFRARED_LEVEL / max(bright, 1.0)), 255)
