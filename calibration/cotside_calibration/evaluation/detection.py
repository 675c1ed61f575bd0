"""How well the detector finds and holds a face and a thorax, on phantom scenes."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from cotside.cameras.frame import Frame
from cotside.engines.bundle import Models
from cotside.locate.detector import Detector
from cotside.numerics.boxes import Box, iou
from cotside.pipeline import Pipeline
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.conditions import Motion
from cotside_calibration.phantom.photos import Photos, read_photo
from cotside_calibration.phantom.scenes import random_scene
from cotside_calibration.phantom.stills import Still, photograph, relight
from cotside_calibration.phantom.video import Phantom

log = logging.getLogger(__name__)

FIRST_SEED = 8_000_000
SIZES = ((480, 360), (640, 360), (360, 480))


def average_precision(found: Sequence[Box | None], true: Sequence[Box | None], least_iou: float = 0.5) -> float:
    """The area under the precision envelope, with at most one box of each kind in a picture."""
    claims = sorted(((f, t) for f, t in zip(found, true, strict=True) if f), key=lambda pair: -pair[0].confidence)
    hits = np.array([t is not None and iou(f, t) >= least_iou for f, t in claims], bool)
    precision = np.cumsum(hits) / np.arange(1, len(hits) + 1)
    return float(np.maximum.accumulate(precision[::-1])[::-1][hits].sum() / max(1, sum(t is not None for t in true)))


def temporal_iou(boxes: Sequence[Box | None]) -> list[float]:
    """Between consecutive frames, from the first box on. Losing or regaining the box counts as 0."""
    held = itertools.dropwhile(lambda box: box is None, boxes)
    return [iou(a, b) if a and b else 0.0 for a, b in itertools.pairwise(held) if a or b]


def held_out_still(number: int, photos: Photos | None, empty: bool = False) -> Still:
    rng = np.random.default_rng([FIRST_SEED, number, empty])
    width, height = SIZES[number % len(SIZES)]
    share = rng.uniform(0.1, 0.9) if number % 2 else float(np.exp(rng.uniform(np.log(0.1), np.log(0.9))))
    still = photograph(rng, random_scene(rng, width, height, share * min(width, height), photos, empty))
    still.colour = relight(rng, still.colour)
    return still


def scored_thorax(found: Box | None, still: Still) -> tuple[Box | None, Box | None]:
    """A thorax whose centre is out of frame need not be found, and finding it is no error."""
    true, (height, width) = still.thorax, still.colour.shape[:2]
    if true is None or (0 < true.cx < width and 0 < true.cy < height):
        return found, true
    return (None if found and iou(found, true) >= 0.5 else found), None


def detection_figures(models: Models, photos: Photos | None, scenes: int) -> dict[str, Any]:
    detector = Detector(models.detector)
    rows: dict[bool, list[tuple[Box | None, ...]]] = {False: [], True: []}
    false = dict.fromkeys(rows, 0)
    for number in range(scenes):
        if number % 50 == 0:
            log.info("scene %d of %d", number + 1, scenes)
        still, bare = held_out_still(number, photos), held_out_still(number, photos, empty=True) if number % 2 else None
        for with_depth, results in rows.items():
            patient = detector.detect(Frame(0, still.colour, still.depth_mm if with_depth else None))
            results.append((patient.face, still.face, *scored_thorax(patient.thorax, still)))
            false[with_depth] += bool(
                bare and detector.detect(Frame(0, bare.colour, bare.depth_mm if with_depth else None)).face
            )
    figures: dict[str, Any] = {"scenes": scenes, "empty_scenes": scenes // 2}
    for with_depth, results in rows.items():
        faces, true_faces, thoraxes, true_thoraxes = zip(*results, strict=True)
        figures["with_depth" if with_depth else "colour_only"] = {
            "face_ap50": average_precision(faces, true_faces),
            "thorax_ap50": average_precision(thoraxes, true_thoraxes),
            "faces_in_empty_scenes": false[with_depth] / max(1, scenes // 2),
        }
    if photos is not None:
        claimed = [detector.detect(Frame(0, read_photo(path))).face is not None for path in photos.backgrounds]
        figures["faces_in_real_backgrounds"] = {"photographs": len(claimed), "claimed": sum(claimed)}
    return figures | {"temporal_iou": _steadiness(models, photos, max(1, scenes // 25))}


def _steadiness(models: Models, photos: Photos | None, clips: int) -> dict[str, float | None]:
    overlaps: dict[str, list[float]] = {"face": [], "thorax": []}
    for number, share in enumerate(np.geomspace(0.1, 0.9, clips).tolist()):
        pipeline, faces, thoraxes = Pipeline(models), [], []
        for frame in Phantom(Clip(FIRST_SEED + number, 4, face_height=share, motion=Motion(sway=0.03)), photos):
            pipeline.step(frame)
            faces.append(pipeline.region.face)
            thoraxes.append(pipeline.region.thorax)
        overlaps["face"] += temporal_iou(faces)
        overlaps["thorax"] += temporal_iou(thoraxes)
    return {name: float(np.mean(values)) if values else None for name, values in overlaps.items()}
