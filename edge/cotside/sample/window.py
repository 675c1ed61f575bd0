"""The last few seconds of a region, as a method sees them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from cotside.cameras.frame import MIN_FPS
from cotside.light.brightness import DARK_LEVEL
from cotside.numerics import spectra
from cotside.numerics.resampling import PULSE_HZ, History
from cotside.timing.timeline import GAP_S

JUDGED_FRAMES = 240  # However long a method's window, a rate is judged on the last eight seconds.
MIN_FILLED_S = 5.0  # Two and a half beats of the slowest heart.
MAX_COVERED = 0.75  # With more of the region hidden, what is left may be the cover's edge.
NOISE_LAG = 4  # Frames. Differences over this lag pass the pulse's band, and leave out drift.
FROZEN_FRAMES = 60  # A stalled camera repeats its last picture, and a live one never does for two seconds.


@dataclass(frozen=True)
class Window:
    """Arrays run over time first, at 30 Hz, and end at the reading's `t_s`."""

    patches: np.ndarray  # (T, G, G, 3) mean colours; covered patches are replaced by clear ones.
    filled: int  # How many of the last samples are real. Earlier ones repeat the first.
    fps: float  # Between the gaps.
    covered: float = 0.0  # The share of the region that was hidden.
    path: np.ndarray | None = None  # (T, 4): across and down in region widths, growth, and turn in radians.
    surround: np.ndarray | None = None  # (T, 3): relative change of colour in what is not skin.
    extra: np.ndarray | None = None  # (T, ...): what the method's own sampler took.
    infrared: bool = False  # The three channels are equal.
    head_path: np.ndarray | None = None  # As `path`, for a face that is followed while other skin is read.
    seen: np.ndarray | None = None  # (T,): False where a gap in the frames was bridged. None if there was none.

    @property
    def judged(self) -> int:
        """How many of the last samples a rate is judged on."""
        return min(self.filled, JUDGED_FRAMES)

    @cached_property
    def colour(self) -> np.ndarray:
        """(judged, 3): the mean of the patches, with the noisier half played down, as eyes, mouth and hair are."""
        patches = self.patches[-self.judged :].reshape(self.judged, -1, 3)
        levels = patches.mean(0) + 1
        if len(levels) == 1:
            return patches[:, 0].astype(float)
        weights = _quietness(patches[..., 1] / levels[:, 1])
        gains = weights[:, None] * levels.mean(0, dtype=float) / levels
        return patches.reshape(self.judged, -1) @ (gains[:, :, None] * np.eye(3)).reshape(-1, 3)

    @cached_property
    def green_changes(self) -> np.ndarray:
        """(judged, patches): each patch's relative change in green."""
        return spectra.relative(self.patches[-self.judged :, ..., 1].reshape(self.judged, -1))

    @cached_property
    def colour_spectrum(self) -> np.ndarray:
        """(rates, 3): of the relative change in `colour`."""
        return spectra.spectrum(spectra.relative(self.colour)).astype(complex)

    @cached_property
    def level(self) -> float:
        """The grey level of green in the brighter patches."""
        greens = np.sort(self.patches[-1, ..., 1], axis=None)
        return float(greens[round(0.7 * (len(greens) - 1))])

    @cached_property
    def movement(self) -> float:
        """In region widths, in the pulse's band."""
        return 0.0 if self.path is None else float(spectra.detrended(self.path[-self.judged :]).std(0).max())

    @property
    def dark(self) -> bool:
        return self.level < DARK_LEVEL

    @property
    def filling(self) -> bool:
        seen = self.filled if self.seen is None else int(self.seen[-self.filled :].sum())
        return self.filled < len(self.patches) and seen < MIN_FILLED_S * PULSE_HZ

    @property
    def grey(self) -> bool:
        """A colour window has lost its colour, and the change to infrared has yet to be made."""
        return not self.infrared and bool(np.ptp(self.patches[-1], axis=-1).max() < 0.5)

    @property
    def hidden(self) -> bool:
        return self.covered > MAX_COVERED

    @property
    def stalled(self) -> bool:
        """The picture is frozen, or there are too few frames for a fast pulse."""
        return bool((self.patches[-FROZEN_FRAMES:] == self.patches[-1]).all()) or self.fps < 0.9 * MIN_FPS

    @cached_property
    def readable(self) -> bool:
        return not (self.dark or self.filling or self.grey or self.hidden or self.stalled)


def _quietness(greens: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, by inverse variance. What the patches share, such as the pulse, is no noise."""
    changes = greens[NOISE_LAG:] - greens[:-NOISE_LAG]
    shared = np.sort(changes, axis=1)[:, changes.shape[1] // 4 : -(changes.shape[1] // 4) or None].mean(1)
    noise = (changes**2).sum(0) - (shared @ changes) ** 2 / (shared @ shared + 1e-20)
    weights = 1 / np.maximum(noise, np.sort(noise)[len(noise) // 2].clip(1e-12))
    return weights / weights.sum()


class Recorder:
    """Collects one region's samples."""

    def __init__(self, frames: int, grid: int) -> None:
        self.frames, self.grid = frames, grid
        self._patches, self._path, self._covered, self._extra, self._head_path = (
            History(frames / PULSE_HZ) for _ in range(5)
        )

    @property
    def span_s(self) -> float:
        return self._patches.span_s

    def add(
        self, t_s: float, patches: np.ndarray,
        path: np.ndarray | None = None, covered: np.ndarray | None = None, extra: np.ndarray | None = None,
        head_path: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        for history, value in (
            (self._patches, patches),
            (self._path, path),
            (self._covered, covered),
            (self._extra, extra),
            (self._head_path, head_path),
        ):
            if value is not None:
                history.add(t_s, value)

    def rescale(self, factor: np.ndarray) -> None:
        self._patches.rescale(factor)

    def window(self, end_s: float, surround: np.ndarray | None = None, infrared: bool = False) -> Window:
        patches = self._patches.window(end_s, self.frames)
        path, covered, extra, head_path = (
            history.window(end_s, self.frames) if history.span_s else None
            for history in (self._path, self._covered, self._extra, self._head_path)
        )
        share = 0.0
        if covered is not None:  # A blink is let through; whatever stays, or is there now, is not.
            hidden = (covered.mean(0) > 0.2) | (covered[-15:].mean(0) > 0.8)
            share = float(hidden.mean())
        if share:
            hidden = cv2.resize(hidden.astype(np.uint8), patches.shape[1:3], interpolation=cv2.INTER_NEAREST) > 0
            if not hidden.all():
                clear = patches[:, ~hidden]
                patches[:, hidden] = clear[:, np.arange(hidden.sum()) % clear.shape[1]]
        t_s = self._patches.times_s
        filled = max(1, min(int((end_s - t_s[0]) * PULSE_HZ + 1), self.frames))
        steps_s = np.diff(t_s)
        unbroken = steps_s <= GAP_S
        fps = unbroken.sum() / max(float(steps_s @ unbroken), 1e-3)
        grid_s = end_s - np.arange(self.frames - 1, -1, -1) / PULSE_HZ
        seen = None if unbroken.all() else unbroken[np.searchsorted(t_s[1:-1], grid_s)]
        return Window(patches, filled, fps, share, path, surround, extra, infrared, head_path, seen)
