"""Each method as its paper runs it: over the paper's window, inside the paper's band, and with no confidence gate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cotside.heart.false_pulses import find_rhythms
from cotside.heart.methods import evm_vote
from cotside.heart.methods.base import Method
from cotside.heart.methods.classical import PosWelch
from cotside.numerics.resampling import PULSE_HZ
from cotside.numerics.spectra import MAX_BPM, MIN_BPM
from cotside.pipeline import Second
from cotside.sample.window import Window
from cotside_calibration.evaluation.references import WINDOW_S

SECOND = int(PULSE_HZ)


@dataclass(frozen=True)
class Paper:
    """The defaults are cotside's own, for where a paper does not say."""

    window_s: float = WINDOW_S
    band_bpm: tuple[float, float] = (MIN_BPM, MAX_BPM)


PAPERS = {
    "student": Paper(band_bpm=(42, 180)),
    "pos-welch": Paper(60, PosWelch.BAND_BPM),
    "time-domain": Paper(60, (MIN_BPM, 240)),
    "evm-vote": Paper(60, (round(60 * evm_vote.BAND_HZ[0]), round(60 * evm_vote.BAND_HZ[1]))),
    "chrom": Paper(band_bpm=(40, 240)),
}


def paper_of(method: str) -> Paper:
    return PAPERS.get(method, Paper())


class PaperRun:
    """Follows one recording. Where the paper's window is longer than the bedside's, it joins the seconds up itself."""

    def __init__(self, paper: Paper, method: Method) -> None:
        self._method, self._frames = method, round(paper.window_s * PULSE_HZ)
        self._patches: np.ndarray | None = None
        self._region_id: int | None = None

    def rate_bpm(self, second: Second) -> float | None:
        """None until one region has been seen for the whole window, and where the method declines to answer."""
        window = second.window
        if window is None or self._frames <= self._method.frames:
            self._patches = None
            is_full = window is not None and window.filled >= self._frames
            return second.estimate.ungated_bpm if is_full else None
        if self._patches is None or second.region.id != self._region_id:
            patches = window.patches[-window.filled :]
        else:  # The windows overlap, and the earlier ones take on any change of gain since.
            gain = (window.patches[-SECOND - 1] + 1) / (self._patches[-1] + 1)
            patches = np.concatenate([self._patches * gain, window.patches[-SECOND:]])[-self._frames :]
        self._patches, self._region_id = patches, second.region.id
        if len(patches) < self._frames:
            return None
        whole = Window(patches, len(patches), window.fps, infrared=window.infrared)
        pulse = self._method.read(whole, find_rhythms(whole))
        return pulse.bpm if pulse else None
