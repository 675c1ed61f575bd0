"""Setting a camera up for the pulse, and telling the installer what to change."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import cv2
import numpy as np

from cotside.cameras.controls import FLICKER_FREE_US, SHORT_US, Camera, Controls
from cotside.cameras.frame import Frame, Source
from cotside.errors import InputError
from cotside.locate.detector import Detector
from cotside.locate.person import Person
from cotside.numerics.boxes import Box, cut

SETTLE_FRAMES = 8  # A new setting takes a few frames to reach the picture.
MEASURE_S = 3.0
CEILING = 232  # For the brightest skin: as much light as can be had, with room for the patient to turn.
TEMPERATURES_K = range(2800, 6501, 100)
SKIN = Box(0, 0.05, 0.6, 0.6)  # The middle of the face box.


@dataclass(frozen=True)
class Survey:
    controls: Controls | None  # None for a source that has none.
    measured: dict[str, float]
    advice: list[str]
    frame: Frame
    patient: Person


def _skin(frame: Frame, face: Box) -> np.ndarray:
    """At the picture's own resolution, so that noise and clipping are as the camera gave them."""
    region = face.place(SKIN)
    return cut(frame.colour, region, max(4, round(region.w)), smooth=False)


def _tune(camera: Camera, frames: Iterator[Frame], face: Box, mains_hz: int) -> tuple[Controls, list[str]]:
    def settled() -> Frame:
        return next(itertools.islice(frames, SETTLE_FRAMES, None))

    def fits(controls: Controls, varied: str) -> bool:
        """Whether the camera takes the control that is being `varied`, and the skin stays unclipped."""
        if varied in camera.apply(controls):
            return False
        return bool(np.percentile(_skin(settled(), face).max(2), 97) <= CEILING)

    def too_warm(controls: Controls) -> bool:
        camera.apply(controls)
        pixels = settled().colour[::4, ::4].reshape(-1, 3).astype(float)
        pixels = pixels[pixels.max(1) < 250]
        bright = pixels[pixels.min(1) >= np.percentile(pixels.min(1), 80)] if len(pixels) else np.zeros((1, 3))
        return bool(bright[:, 0].mean() > bright[:, 2].mean())  # Bedding is taken to be white.

    def longest_exposure(controls: Controls) -> Controls:
        choices = [
            replace(controls, exposure_us=us) for us in sorted((*FLICKER_FREE_US[mains_hz], *SHORT_US), reverse=True)
        ]
        return next((choice for choice in choices if fits(choice, "exposure_us")), choices[-1])

    controls = Controls(FLICKER_FREE_US[mains_hz][-1], 0, 4500, mains_hz)
    controls = longest_exposure(controls)
    # Telling a camera that the light is bluer makes its picture warmer.
    index = bisect.bisect(
        TEMPERATURES_K, False, hi=len(TEMPERATURES_K) - 1, key=lambda k: too_warm(replace(controls, white_balance_k=k))
    )
    controls = longest_exposure(replace(controls, white_balance_k=TEMPERATURES_K[index]))
    gain = bisect.bisect(range(256), False, lo=1, key=lambda gain: not fits(replace(controls, gain=gain), "gain")) - 1
    controls = replace(controls, gain=gain)
    refused = camera.apply(controls)
    controls = Controls(
        **{name: value for name, value in asdict(controls).items() if name == "mains_hz" or name not in refused}
    )
    camera.apply(controls)
    settled()
    return controls, refused


def _measure(frames: Iterator[Frame], face: Box | None) -> tuple[dict[str, float], Frame]:
    first = frame = next(frames)
    region = face or Box(first.colour.shape[1] / 2, first.colour.shape[0] / 2, *[min(first.colour.shape[:2])] * 2)
    skins = [_skin(first, region)]
    for frame in frames:
        skins.append(_skin(frame, region))
        if frame.t_s - first.t_s >= MEASURE_S:
            break
    if len(skins) < 10:
        raise InputError("the source gave too few frames to measure; use a camera, or a recording of some seconds")
    green = np.array(skins, np.float32)[..., 1]
    measured = {
        "fps": (len(skins) - 1) / (frame.t_s - first.t_s),
        "noise": float(np.median(np.diff(green, axis=0).std((1, 2)))) / np.sqrt(2) / frame.scale,
        "level": float(np.median(green)),
        "clipped": float((np.array(skins).max(3) >= 253).mean()),
        "flicker": float(np.diff(green.mean((1, 2))).std() / np.sqrt(2) / (green.mean() + 1)),
    }
    if face is not None:
        measured |= {"face_px": face.h / frame.scale, "face_share": face.h / min(frame.colour.shape[:2])}
    if frame.depth_mm is not None:
        depths = cut(frame.depth_mm, region.scaled(frame.depth_mm.shape[1] / frame.colour.shape[1]), 16, smooth=False)
        measured["distance_mm"] = float(np.median(depths[depths > 0])) if (depths > 0).mean() > 0.3 else 0.0
    return {name: round(float(value), 4) for name, value in measured.items()}, frame


def _advice(measured: dict[str, float], patient: Person, controls: Controls | None) -> list[str]:
    share, distance_mm = measured.get("face_share"), measured.get("distance_mm")
    gain, exposure_us = (controls.gain or 0, controls.exposure_us) if controls else (0, None)
    rules = (
        (patient.face is None, "No face was found: aim the camera at the patient's head and chest."),
        (share is not None and (share < 0.15 or measured["face_px"] < 60), "The face is small: move closer."),
        (share is not None and share > 0.55, "The face fills the picture: move further away, so that the chest shows."),
        (
            patient.face is not None and patient.thorax is None,
            "The chest was not found: breathing reads best with it in view.",
        ),
        (
            distance_mm is not None and distance_mm < 500,
            "Too close for depth, which begins at 0.5 m: move further away.",
        ),
        (measured["level"] < 35 or gain > 200, "Too dark: add steady, diffuse light."),
        (
            measured["clipped"] > 0.03 or exposure_us in SHORT_US,
            "Too bright: dim the light, or turn it away from the face.",
        ),
        (measured["noise"] > 0.06 * measured["level"] + 2, "The picture is noisy: more light would help."),
        (measured["flicker"] > 0.01, "The light flickers, or the patient moved: check --mains, and try again."),
        (measured["fps"] < 24, f"Only {measured['fps']:.0f} frames a second: add light, or use a USB port of its own."),
    )
    return [text for applies, text in rules if applies]


def survey(source: Source, detector: Detector, mains_hz: int) -> Survey:
    frames, controls, refused = iter(source), None, list[str]()
    first = next(frames)
    if first.colour.shape[:2] == (1, 1):
        raise InputError("a trace has no picture to calibrate on; use a camera or a video")
    if source.live:  # Let automatic exposure find the face first.
        first = next(itertools.islice(frames, 3 * SETTLE_FRAMES, None))
    patient = detector.detect(first)
    if isinstance(source, Camera) and patient.face is not None:
        controls, refused = _tune(source, frames, patient.face, mains_hz)
    measured, frame = _measure(itertools.chain([next(frames, first)], frames), patient.face)
    advice = _advice(measured, patient, controls)
    if refused:
        advice.append(
            f"This camera will not lock its {', '.join(refused)}, so its own adjustments may disturb the pulse."
        )
    return Survey(controls, measured, advice, frame, patient)


def snapshot(result: Survey) -> bytes:
    """A PNG of the view, with the boxes and the advice."""
    zoom = 960 / result.frame.colour.shape[1]
    picture = cv2.resize(cv2.cvtColor(result.frame.colour, cv2.COLOR_RGB2BGR), None, fx=zoom, fy=zoom)
    for box, colour in ((result.patient.face, (80, 220, 80)), (result.patient.thorax, (255, 180, 60))):
        if box is not None:
            cv2.polylines(picture, [box.scaled(zoom).corners().astype(np.int32)], True, colour, 2, cv2.LINE_AA)
    lines = result.advice or ["The set-up is good."]
    banner = np.zeros((14 + 26 * len(lines), picture.shape[1], 3), np.uint8)
    for row, line in enumerate(lines, 1):
        cv2.putText(banner, line, (10, 26 * row), cv2.FONT_HERSHEY_SIMPLEX, 0.55, (255, 255, 255), 1, cv2.LINE_AA)
    return cv2.imencode(".png", np.vstack([picture, banner]))[1].tobytes()
