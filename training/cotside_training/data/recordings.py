"""The user's recordings as stretches of face, cut out by the runtime's own detector and tracker."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cotside.cameras import TRACE_SUFFIXES
from cotside.cameras.frame import Frame
from cotside.engines import Engine
from cotside.engines.bundle import load_models
from cotside.errors import InputError
from cotside.locate.crop import CROP
from cotside.locate.region import Crop
from cotside.numerics.boxes import patch_means
from cotside.numerics.resampling import PULSE_HZ, resample
from cotside.pipeline import Pipeline
from cotside.sample.sampler import jump_gain
from cotside.timing.timeline import GAP_S
from cotside_calibration.evaluation.cases import REFERENCE, open_case, open_frames, recordings_in
from cotside_calibration.evaluation.references import Reference
from cotside_training.data.folders import Faults, read_all
from cotside_training.data.patients import LIST, Patients
from cotside_training.team import Team

log = logging.getLogger(__name__)

STRETCH_CLIPS = 8  # A stretch is ended at this many clips' length, which bounds the memory in use.
PIXELS_FROM_GRID = 80  # A patch this fine is one pixel, and whole grey levels lose nothing.
PHASE_FRAMES = 6  # The reference's rate is looked up this often.


@dataclass(frozen=True)
class Stretch:
    """At least a clip's length of one face, unbroken, at 30 Hz."""

    path: Path  # The user's file.
    patient: str
    frames: int
    kept: Path

    def patches(self) -> np.ndarray:
        """(frames, G, G, 3), read as it is needed. A trace has a G of 1."""
        return np.load(self.kept.with_suffix(".patches.npy"), mmap_mode="r")

    def wave(self) -> np.ndarray:
        """The reference's beats as a unit-power cosine (real) and sine (imaginary); zeros if it is unlabelled."""
        return np.load(self.kept.with_suffix(".wave.npy"))

    def picture(self) -> np.ndarray:
        return np.load(self.kept.with_suffix(".picture.npy"))


@dataclass(frozen=True)
class Cutting:
    frames: int
    grid: int
    detector: Engine
    cache: Path


def find_stretches(folders: Sequence[Path], labelled: bool, cutting: Cutting, team: Team) -> list[Stretch]:
    """Every file is opened before any is decoded, so that a missing reference is named at once."""
    faults, sources = Faults(), []
    for folder in folders:
        with faults.noted():
            patients, paths = Patients(folder), sorted({*recordings_in(folder), *_traces(folder)})
            if not paths:
                raise InputError(f"{folder} holds no recordings; see docs/training.md for what --data holds")
            for path in paths:
                with faults.noted():
                    _check_length(path, cutting.frames)
                with faults.noted():
                    sources.append((path, patients.of(path), open_case(path).reference if labelled else None))
    faults.found = list(dict.fromkeys(faults.found))
    faults.refuse(team)
    cutting.cache.mkdir(parents=True, exist_ok=True, mode=0o700)

    def read(number: int, source: tuple[Path, str, Reference | None]) -> list[Stretch]:
        log.info("reading %s (%d of %d)", source[0], number + 1, len(sources))
        return _cut(*source, cutting, str(number))

    return read_all(team, sources, read)


def _traces(folder: Path) -> Iterator[Path]:
    """Those with no reference beside them are told from other tables by their columns."""
    for path in folder.rglob("*"):
        name = path.name
        if path.suffix.lower() in TRACE_SUFFIXES and name != LIST and name[0] != "." and not name.endswith(REFERENCE):
            try:
                open_frames(path).close()
            except InputError as error:
                if "no header row" in str(error):
                    continue
            yield path


def _check_length(path: Path, frames: int) -> None:
    first_s = last_s = None
    with open_frames(path) as source:
        for frame in source:
            first_s, last_s = frame.t_s if first_s is None else first_s, frame.t_s
            if last_s - first_s >= frames / PULSE_HZ:
                return
    raise InputError(
        f"{path} is too short: {(last_s or 0) - (first_s or 0):.1f} s, where this network reads "
        f"{frames / PULSE_HZ:.1f} s at a time; remove it"
    )


def _cut(path: Path, patient: str, reference: Reference | None, cutting: Cutting, name: str) -> list[Stretch]:
    stretches: list[Stretch] = []
    faces = 0

    def keep(t_s: np.ndarray, patches: np.ndarray, picture: np.ndarray) -> None:
        nonlocal faces
        even_s = np.arange(t_s[0], t_s[-1], 1 / PULSE_HZ)
        if len(even_s) < cutting.frames:
            return
        faces += 1
        patches = resample(t_s, patches, even_s)
        patches = patches.round().astype(np.uint8) if patches.shape[1] >= PIXELS_FROM_GRID else patches
        wave = np.zeros(len(even_s), np.complex64) if reference is None else beat_wave(reference, even_s)
        edges = np.flatnonzero(np.diff(np.isfinite(wave), prepend=False, append=False)).reshape(-1, 2)
        for start, end in edges[edges[:, 1] - edges[:, 0] >= cutting.frames].tolist():
            kept = cutting.cache / f"{name}-{len(stretches)}"
            for part, array in (("patches", patches[start:end]), ("wave", wave[start:end]), ("picture", picture)):
                np.save(kept.with_suffix(f".{part}.npy"), array)
            stretches.append(Stretch(path, patient, end - start, kept))

    with open_frames(path) as source:
        _follow(source, cutting, keep)
    if not stretches:
        cause = "its reference does not cover" if faces else "no face is held for"
        remedy = "check that both are on one clock" if faces else "remove it, or give a --detector that finds the face"
        raise InputError(f"{path}: {cause} {cutting.frames / PULSE_HZ:.1f} s of it without a break; {remedy}")
    return stretches


def beat_wave(reference: Reference, t_s: np.ndarray) -> np.ndarray:
    """One turn a beat, and NaN where the reference does not say. The phase at the start is arbitrary."""
    step_s = PHASE_FRAMES / PULSE_HZ
    rates = [reference(at_s, at_s + step_s) or np.nan for at_s in t_s[::PHASE_FRAMES].tolist()]
    beats = np.repeat(rates, PHASE_FRAMES)[: len(t_s)] / 60 / PULSE_HZ
    return np.where(np.isnan(beats), np.nan, 2**0.5 * np.exp(2j * np.pi * np.nancumsum(beats))).astype(np.complex64)


class _Collector:
    """Gathers one face's patches, and hands them on in long pieces."""

    def __init__(self, cutting: Cutting, keep: Callable[[np.ndarray, np.ndarray, np.ndarray], None]) -> None:
        self._cutting, self._keep = cutting, keep
        self._samples: list[tuple[float, np.ndarray]] = []
        self._picture = np.zeros((1, 1, 3), np.uint8)

    def add(self, t_s: float, crop: Crop) -> None:
        if self._samples and t_s - self._samples[0][0] > STRETCH_CLIPS * self._cutting.frames / PULSE_HZ:
            self.finish()
        if not self._samples:
            self._picture = crop.colour.astype(np.uint8)
        grid = min(self._cutting.grid, len(crop.colour))  # A trace stays one patch.
        self._samples.append((t_s, patch_means(crop.colour, grid)))
        if crop.jump is not None:
            gain = jump_gain(crop.jump, grid)
            self._samples = [(at_s, patches * gain) for at_s, patches in self._samples]

    def finish(self) -> None:
        if self._samples:
            t_s, patches = zip(*self._samples, strict=True)
            self._keep(np.array(t_s), np.stack(patches), self._picture)
        self._samples = []


def _follow(
    frames: Iterable[Frame], cutting: Cutting, keep: Callable[[np.ndarray, np.ndarray, np.ndarray], None]
) -> None:
    faces = _Collector(cutting, keep)
    pipeline = Pipeline(replace(load_models(), detector=cutting.detector), crop_size=max(CROP, cutting.grid))
    last_id, last_s = 0, -np.inf
    for frame in frames:
        if frame.t_s <= last_s:
            continue
        if frame.colour.shape[:2] == (1, 1):  # A trace needs no face found, nor its pulse read.
            if frame.t_s - last_s > GAP_S:
                faces.finish()
            faces.add(last_s := frame.t_s, Crop(frame.colour))
            continue
        pipeline.step(frame)
        region, step_s, last_s = pipeline.region, frame.t_s - last_s, frame.t_s
        if region.id != last_id or step_s > GAP_S:
            faces.finish()
        if region.crop is not None and region.kind != "skin":
            faces.add(frame.t_s, region.crop)
        last_id = region.id
    faces.finish()
