"""Looking for pulsing skin anywhere in the frame, for when no face shows.

The search only proposes a place. The rate is then measured there from fresh frames, so that
picking the luckiest of hundreds of noisy cells cannot itself make a pulse.
"""

from __future__ import annotations

import cv2
import numpy as np

from cotside.light.brightness import DARK_LEVEL
from cotside.locate.scene import SceneGrid, hue
from cotside.numerics import spectra
from cotside.numerics.boxes import Box
from cotside.numerics.resampling import PULSE_HZ

SEARCH_FRAMES = 120  # Four seconds: two beats of the slowest heart.
MIN_SHARE = 0.42  # Of a cell's power at one rate. Noise seldom reaches this in a cell and its neighbour at once.
CLEAR_SHARE = 0.7  # What it takes to be preferred to a face.
SLOWEST_CLEAR_BPM = 48.0  # Below this, drift and breathing make a clear line too.
PULSE_BAND_BPM = 14.0  # Half the width of a line in four seconds of signal.
ATTEMPTS = 20  # Breathing and swaying make many edges pulse too, and each is tried in its turn.
MAX_FOREIGN = 0.2  # The share of a cluster's cells that may be doubtful, as those at a limb's edge are.
IN_STEP = 0.5  # Correlation with the face's pulse. Another heart's, or its overtone, stays well below this.
# Green against red and blue is blind to brightness, and so to shading and white flicker.
PULSE_COLOUR = np.array([-0.75, 1, -0.25], np.float32)
MAX_AMPLITUDE = 0.03  # A larger change of hue than this is an edge moving, not blood.


def _is_blood(change: np.ndarray, rate: int) -> bool:
    """Red and blue follow green, but less far. An edge that moves seldom has those proportions."""
    red, green, blue = spectra.line(change, spectra.BPM[rate])
    return bool(
        0 < (red / green).real < 0.85 and 0.1 < (blue / green).real < 1.05 and spectra.BPM[rate] >= spectra.MIN_BPM
    )


def _on_grid(grid: SceneGrid, cells: np.ndarray) -> np.ndarray:
    marked = np.zeros(grid.shape, bool)
    marked.flat[cells] = True
    return marked


def _mean_ratio(colours: np.ndarray, levels: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """(time, 3): the mean over a cluster of each cell's colour against its own level."""
    return np.einsum("tnc,nc->tc", colours[:, cluster], 1 / levels[cluster]) / cluster.sum()


def find_pulsing_skin(grid: SceneGrid, end_s: float, foreign: np.ndarray, least_share: float = MIN_SHARE) -> Box | None:
    """A box round the best cluster of reddish cells that pulse together, and are not `foreign`."""
    if grid.grey or grid.history.span_s * PULSE_HZ < SEARCH_FRAMES - 2:  # In one channel, a moving edge would pass.
        return None
    red, green, blue = grid.latest.transpose(2, 0, 1)
    # Against the scene's own average, so that skin still counts as red under a blue lamp.
    hues = hue(grid.latest)
    tint = hues - hues.mean((0, 1))
    reddish = ((red > green) & (red > blue)) | (tint[..., 0] > tint[..., 1:].max(-1) + 0.05)
    cells = np.flatnonzero(reddish & (green > DARK_LEVEL))
    if len(cells) < 2:
        return None
    colours = grid.history.window(end_s, SEARCH_FRAMES, pick=cells)
    levels = colours.mean(0) + 1e-3
    wave = sum(colours[..., channel] * (weight / levels[:, channel]) for channel, weight in enumerate(PULSE_COLOUR))
    lines = spectra.spectrum(spectra.detrended(np.asarray(wave)))
    powers = lines.real**2 + lines.imag**2
    band = cv2.boxFilter(powers, -1, (1, 2 * int(PULSE_BAND_BPM) + 1), normalize=False, borderType=cv2.BORDER_CONSTANT)
    shares = band * ((powers.max(0) < MAX_AMPLITUDE**2) / (powers.sum(0) + 1e-20))

    best: tuple[float, np.ndarray] | None = None
    untried, doubtful = shares.max(0), foreign.ravel()[cells]
    for _ in range(ATTEMPTS):
        seed = int(untried.argmax())
        if untried[seed] < least_share:
            break
        rate = int(shares[:, seed].argmax())
        against_seed = lines[rate] * lines[rate, seed].conj()
        alike = (against_seed.real > 0.7 * np.abs(against_seed)) & (shares[rate] > 0.6 * least_share)
        labels = cv2.connectedComponents(_on_grid(grid, cells[alike]).astype(np.uint8))[1].ravel()[cells]
        cluster = labels == labels[seed]  # The seed is in step with itself, and so is never background.
        untried[cluster] = 0
        merit, doubts = float((shares[rate, cluster] ** 2).sum()), doubtful[cluster]
        # The whole cluster is judged, since parts of a hand may happen to match the bedding that they hide.
        belongs = (~doubts).sum() >= 2 and doubts.mean() < MAX_FOREIGN
        better = belongs and (best is None or merit > best[0])
        if better and _is_blood(spectra.detrended(_mean_ratio(colours, levels, cluster)), rate):
            best = merit, _on_grid(grid, cells[cluster])
    return None if best is None else grid.box_round(best[1])


def is_pulsing(grid: SceneGrid, face: Box, end_s: float) -> bool:
    """Whether the middle of `face` has one clear rhythm, of the colour of blood where there is colour."""
    frames = int(grid.history.span_s * PULSE_HZ)
    if frames < SEARCH_FRAMES * 5 // 4:
        return False
    change = spectra.relative(grid.history.window(end_s, frames, pick=np.flatnonzero(grid.middle(face))).mean(1))
    powers = spectra.power(change[:, 1] if grid.grey else change @ PULSE_COLOUR)
    bpm = spectra.peak_bpm(powers)
    clear = spectra.share_near(powers, bpm, PULSE_BAND_BPM) > CLEAR_SHARE and bpm > SLOWEST_CLEAR_BPM
    return clear and (grid.grey or _is_blood(change, spectra.nearest(bpm)))


def pulsing_with(grid: SceneGrid, face: Box, last_rate_s: float) -> np.ndarray | None:
    """The cells that kept step with `face` while it gave a rate. None if that was too long ago to tell."""
    end_s = last_rate_s - 1  # The face may have gone just before its last rate.
    frames = int((end_s - grid.history.times_s[0]) * PULSE_HZ)
    if grid.grey or frames < SEARCH_FRAMES * 3 // 4:
        return None
    waves = spectra.smoothed(spectra.relative(grid.history.window(end_s, frames)) @ PULSE_COLOUR, 1.2)
    waves /= np.linalg.norm(waves, axis=0) + 1e-9
    pulse = waves[:, grid.middle(face)].mean(1)
    return np.tensordot(pulse / (np.linalg.norm(pulse) + 1e-9), waves, 1) > IN_STEP
