"""Scripted scenes: people are small drawn patches, and the detector reports what the script says is in its view."""

import math
from dataclasses import dataclass
from unittest import mock

import cv2
import numpy as np

from cotside import Frame
from cotside.locate.detector import Detector
from cotside.locate.person import CHEST, Person
from cotside.numerics.boxes import Box
from cotside.settings import Settings
from cotside.stay.alarms import Alarms
from support import models, read

HEIGHT, WIDTH = 120, 200
Y, X = np.indices((HEIGHT, WIDTH), np.float32) + 0.5
BLOOD = np.array([0.33, 0.77, 0.53], np.float32)
EVER, NEVER = (-math.inf, math.inf), (math.inf, math.inf)


@dataclass(frozen=True)
class Actor:
    """Each pair is a stretch of seconds."""

    face: Box
    infant: float | None
    hr_bpm: float
    rr_bpm: float
    there: tuple[float, float] = EVER
    covered: tuple[float, float] = NEVER  # The face is under a cloth.
    pause_s: float = math.inf  # When the breathing stops.
    body_found: bool = True  # Whether the detector sees the thorax.

    @property
    def thorax(self):
        return self.face.place(CHEST)


INFANT = Actor(Box(36, 28, 24, 28), 0.98, 140, 45)
TWIN = Actor(Box(110, 28, 24, 28), 0.97, 170, 60)
PARENT = Actor(Box(160, 30, 38, 42), 0.03, 71, 15)


def during(stretch, t_s):
    return stretch[0] <= t_s < stretch[1]


def pattern(seed, colour, contrast):
    rng = np.random.default_rng(seed)
    grain = [cv2.GaussianBlur(rng.normal(size=X.shape).astype(np.float32), (0, 0), sigma) for sigma in (1.5, 6)]
    return (1 + contrast * sum(part / part.std() for part in grain))[..., None] * np.array(colour, np.float32)


def film(actors, seconds, fps=12, depth=False, bedding=0, dark=NEVER):
    """The frames of a script. The chest moves in depth, or else in the picture."""
    rng, sheet, cloth = (
        np.random.default_rng(0),
        pattern(bedding, (150, 170, 200), 0.05),
        pattern(9, (70, 110, 90), 0.1),
    )
    noise = rng.normal(0.5, 1, 400_000).astype(np.float32)
    looks = [
        (
            actor.face.contains(X, Y),
            actor.thorax.contains(X, Y),
            np.exp(-((np.hypot(X - actor.thorax.cx, Y - actor.thorax.cy) / (0.45 * actor.thorax.w)) ** 4)),
            pattern(int(actor.hr_bpm), (190, 140, 115), 0.06),
            pattern(int(actor.hr_bpm) + 1, (90, 130, 120), 0.15),
        )
        for actor in actors
    ]
    for t_s in (np.arange(round(seconds * fps) + 1) / fps).tolist():
        picture, height_mm = sheet.copy(), np.zeros(X.shape, np.float32)
        for actor, (face, body, hump, skin, shirt) in zip(actors, looks, strict=True):
            if not during(actor.there, t_s):
                continue
            breath = math.sin(2 * math.pi * actor.rr_bpm / 60 * min(t_s, actor.pause_s))
            pulse = 1 + 0.006 * BLOOD * math.sin(2 * math.pi * actor.hr_bpm / 60 * t_s)
            moved = shirt if depth else cv2.remap(shirt, X - 0.5, Y - 0.5 + 0.3 * breath * hump, cv2.INTER_CUBIC)
            picture[body] = moved[body]
            picture[face] = cloth[face] if during(actor.covered, t_s) else skin[face] * pulse
            height_mm += (60 + breath) * hump
        grain = noise[(start := rng.integers(300_000)) : start + picture.size].reshape(picture.shape)
        colour = cv2.add(picture * (not during(dark, t_s)), grain, dtype=cv2.CV_8U)
        yield Frame(t_s, colour, (800 - height_mm + grain[..., 0]).astype(np.uint16) if depth else None)


class ScriptedDetector(Detector):
    def __init__(self, actors, dark=NEVER):
        super().__init__(models().detector)
        self._actors, self._dark = actors, dark

    def look(self, frame, view, *, remember=False, mirrored=False):
        there = [
            actor for actor in self._actors if during(actor.there, frame.t_s) and not during(self._dark, frame.t_s)
        ]
        parts = [
            Person(actor.face, None, actor.infant, t_s=frame.t_s)
            for actor in there
            if not during(actor.covered, frame.t_s)
        ]
        parts += [Person(None, actor.thorax, actor.infant, t_s=frame.t_s) for actor in there if actor.body_found]
        return [part for part in parts if view.contains(part.place.cx, part.place.cy)]


def read_script(actors, frames, **options):
    with mock.patch("cotside.pipeline.Detector", lambda engine: ScriptedDetector(actors)):
        return read(frames, **options)


def without(frames, gaps):
    """Each gap is a start and a length."""
    return (frame for frame in frames if not any(at_s < frame.t_s < at_s + length_s for at_s, length_s in gaps))


def alarms_each_second(readings):
    alarms, raised = Alarms(Settings().alarm_limits()), []
    for reading in readings:
        alarms.update(reading)
        raised.append(set(alarms.active))
    return raised
