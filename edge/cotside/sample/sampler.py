"""From each frame's region to the window that the heart stage reads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cotside.cameras.frame import Frame
from cotside.locate.region import Crop
from cotside.locate.scene import SceneGrid
from cotside.numerics.boxes import Box, patch_means
from cotside.numerics.resampling import PULSE_HZ, History
from cotside.reading import Light
from cotside.sample.distance import Rangefinder, at_fixed_distance
from cotside.sample.surround import surround
from cotside.sample.window import Recorder, Window

MAX_SURROUND_FRAMES = 480  # The longest window of a student, and the most of the whole scene that is worth keeping.


class Sampler:
    """Follows one region. `extra` takes from each crop whatever a method needs beyond its patches' colours."""

    def __init__(self, frames: int, grid: int, extra: Callable[[np.ndarray], np.ndarray | None], light: Light) -> None:
        self._recorder, self._extra, self._infrared = Recorder(frames, grid), extra, light == "infrared"
        self._rangefinder, self._distance = Rangefinder(), History(frames / PULSE_HZ)

    def add(self, frame: Frame, crop: Crop, box: Box | None, head_path: np.ndarray | None = None) -> None:
        """`head_path` is for a face that is followed while other skin is read."""
        recorder = self._recorder
        if box is None:  # A trace is one patch.
            recorder.add(frame.t_s, crop.colour)
            return
        patches = patch_means(crop.colour, recorder.grid)
        recorder.add(frame.t_s, patches, crop.path, crop.covered, self._extra(crop.colour), head_path)
        if crop.jump is not None:
            recorder.rescale(jump_gain(crop.jump, recorder.grid))
            self._rangefinder, self._distance = Rangefinder(), History(recorder.frames / PULSE_HZ)
        if self._infrared and (log_distance := self._rangefinder.log_distance(frame, box)) is not None:
            self._distance.add(frame.t_s, np.array(log_distance, np.float32))

    def window(self, end_s: float, box: Box | None, scene: SceneGrid | None) -> Window:
        frames = self._recorder.frames
        around = surround(scene, box, end_s, min(frames, MAX_SURROUND_FRAMES)) if scene and box else None
        window = self._recorder.window(end_s, around, self._infrared)
        if not self._distance.span_s:
            return window
        return replace(window, patches=at_fixed_distance(window.patches, self._distance.window(end_s, frames)))


def jump_gain(jump: tuple[np.ndarray, np.ndarray], grid: int) -> np.ndarray:
    """What each patch's past must be multiplied by, so that a jump of the box leaves no step in it."""
    before, after = (patch_means(pixels, grid) + 1 for pixels in jump)
    return after / before
