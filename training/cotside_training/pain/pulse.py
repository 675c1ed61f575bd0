"""The pulse branch (section 3): the cleanest four seconds of forehead pulse in a video."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import cv2
import numpy as np

from cotside.cameras.frame import Frame
from cotside.engines.bundle import Models
from cotside.numerics import spectra
from cotside.numerics.boxes import Box, cut
from cotside.numerics.resampling import PULSE_HZ, History
from cotside.pipeline import Pipeline

CLIP_FRAMES = 120  # At 30 Hz, whatever the camera's rate.
FOREHEAD = Box(0, -0.33, 0.64, 0.187)  # In the face box. It holds 20 by 7 squares, each 0.05 of its width.
SQUARES = (20, 7)
CROP = 140  # In pixels: a whole number of them for each square, both ways.
CHEEKS = Box(0, 0.1, 0.6, 0.2)
BAND_HZ = (1.67, 2.91)
IN_BAND = np.abs(spectra.BPM / 60 - sum(BAND_HZ) / 2) <= (BAND_HZ[1] - BAND_HZ[0]) / 2
KEPT_SIGNALS = 15  # The best count in the paper's table 5.
PEAK_BPM = 12.0  # Alpha of eq. 2, which the paper leaves open: most of a line's width in four seconds.
MAX_SOURCES = 3  # Four seconds of this band hold about ten independent numbers, so more sources would be invented.
MIN_SOURCE_SIZE = 0.2  # Of the largest singular value. Whitening a weaker component would magnify noise.
MIN_SPREAD = 1e-4  # In grey levels. A square that varies less is clipped, not steady.
MAX_GAP_S = 0.5  # A longer gap between frames loses a whole beat, so the clip starts again.
SKIN_CR, SKIN_CB = (133, 173), (77, 127)  # The usual chroma limits for skin.
MIN_BRIGHTNESS = 0.8  # Of the cheeks'. Brown hair is within the chroma limits, but darker.
CHANNELS = ("red", "green", "blue")


def forehead_clips(frames: Iterable[Frame], models: Models, channel: str) -> Iterator[np.ndarray]:
    """For each whole clip in which the face is held: (CLIP_FRAMES, squares), of the all-skin squares (eq. 1)."""
    clip_s, pipeline, last_s = (CLIP_FRAMES - 1) / PULSE_HZ, Pipeline(models), 0.0
    history = History(clip_s)
    for frame in frames:
        pipeline.step(frame)
        face = pipeline.region.face
        if face is None or frame.t_s - last_s > MAX_GAP_S:
            history.clear()
        last_s = frame.t_s
        if face is None:
            continue
        crop = cut(frame.colour, face.place(FOREHEAD), CROP)
        squares = cv2.resize(
            crop[..., CHANNELS.index(channel)].astype(np.float32), SQUARES, interpolation=cv2.INTER_AREA
        )
        history.add(frame.t_s, squares.ravel())
        if history.span_s >= clip_s - 1e-3:
            skin = _skin_mask(crop, cut(frame.colour, face.place(CHEEKS), 16))
            yield history.window(frame.t_s, CLIP_FRAMES)[
                :, cv2.resize(skin, SQUARES, interpolation=cv2.INTER_AREA).ravel() == 255
            ]
            history.clear()


def _skin_mask(crop: np.ndarray, cheeks: np.ndarray) -> np.ndarray:
    """A mask that is 255 on skin."""
    darkest = MIN_BRIGHTNESS * np.median(cv2.cvtColor(cheeks, cv2.COLOR_RGB2GRAY))
    low, high = np.column_stack([(darkest, 255.0), SKIN_CR, SKIN_CB])
    return cv2.inRange(cv2.cvtColor(crop, cv2.COLOR_RGB2YCrCb), low, high)


def steadiest(signals: np.ndarray) -> np.ndarray:
    """Section 3.2.3: which columns have the least spread."""
    spread = signals.std(0)
    order = np.argsort(spread)
    return order[spread[order] > MIN_SPREAD][:KEPT_SIGNALS]


def separate(signals: np.ndarray) -> np.ndarray:
    """Multi-user kurtosis (Papadias 2000): whiten, then climb each output's |kurtosis|, keeping them orthogonal."""
    left, sizes, _ = np.linalg.svd(signals - signals.mean(0), full_matrices=False)
    white = left[:, : min(MAX_SOURCES, int((sizes > MIN_SOURCE_SIZE * sizes[0]).sum()))] * np.sqrt(len(signals))
    unmixing = np.eye(white.shape[1])
    for _ in range(400):
        sources = white @ unmixing
        gradient = white.T @ sources**3 / len(white) - 3 * unmixing
        unmixing = np.linalg.qr(unmixing + 0.1 * np.sign((sources**4).mean(0) - 3) * gradient)[0]
    return white @ unmixing


def fitness(signal: np.ndarray) -> float:
    """Eq. 2: the spectrum near its peak, against the rest of the band."""
    sizes, bpm = np.abs(spectra.spectrum(signal))[IN_BAND], spectra.BPM[IN_BAND]
    near = np.abs(bpm - bpm[sizes.argmax()]) <= PEAK_BPM
    return float(sizes[near].sum() / (sizes[~near].sum() + 1e-12))


def best_pulse(clips: Iterable[np.ndarray]) -> np.ndarray | None:
    """The most periodic source of the fittest clip, or None if no clip has skin."""
    sources: list[np.ndarray] = []
    for clip in clips:
        passed = spectra.band_passed(clip, *BAND_HZ) if clip.size else clip
        if len(kept := steadiest(passed)):
            sources += list(separate(passed[:, kept]).T)
    return max(sources, key=fitness, default=None)


def pulse_features(pulse: np.ndarray) -> np.ndarray:
    """The paper gives the forest the signal alone. Its phase is arbitrary, so its spectrum and rate are given too."""
    sizes = np.abs(spectra.spectrum(pulse))[IN_BAND]
    return np.concatenate([pulse, sizes, [spectra.BPM[IN_BAND][sizes.argmax()]]])
