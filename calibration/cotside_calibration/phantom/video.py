"""Rendering a phantom clip frame by frame."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np

from cotside.cameras.frame import Frame, Source
from cotside.numerics.boxes import Box
from cotside_calibration.phantom.bodies import paint_limb, skin_texture
from cotside_calibration.phantom.canvas import Canvas, Rng, ellipse, smooth_noise
from cotside_calibration.phantom.clips import Clip, Visitor
from cotside_calibration.phantom.conditions import frame_times
from cotside_calibration.phantom.cots import paint_cot
from cotside_calibration.phantom.fabrics import fabric
from cotside_calibration.phantom.occlusions import OCCLUSIONS, WORN
from cotside_calibration.phantom.photos import Photos
from cotside_calibration.phantom.physiology import make_physiology
from cotside_calibration.phantom.scenes import HEAD_MM, face_square, paint_patient
from cotside_calibration.phantom.skin import pulse_signature, skin_colour
from cotside_calibration.phantom.stills import jpeg, sensed_depth
from cotside_calibration.phantom.visitors import paint_visitor

BED_MM = 800.0
FACE_MM = 115.0  # The height of the patient's face, which with its size in pixels sets the focal length.
# Near infrared is reflected much as red is, with red's weaker pulse, but dyes and melanin darken it less.
INFRARED_OF_RED, INFRARED_FLOOR = 0.62, 30.0
KINECT_COUNTS = 0.1  # Linear infrared for the square of a grey level.


@dataclass(frozen=True)
class _Breathing:
    chest: np.ndarray  # For each frame, where 1 is a full breath.
    swell_mm: np.ndarray  # For a full breath: how far each pixel rises,
    spread: np.ndarray  # and where in the resting picture it comes from.


@dataclass
class _Layer:
    """A canvas in floating point, where a pulse far below one grey level survives until the sensor rounds it."""

    rgba: np.ndarray
    blood: np.ndarray  # What a unit pulse adds to `rgba`.
    height_mm: np.ndarray
    pulse: np.ndarray  # For each frame.
    from_s: float = 0.0
    until_s: float = np.inf
    breathing: _Breathing | None = None

    @classmethod
    def of(
        cls,
        rng: Rng,
        canvas: Canvas,
        signature: np.ndarray,
        pulse: np.ndarray,
        from_s: float = 0.0,
        until_s: float = np.inf,
    ) -> _Layer:
        rgba = np.dstack([canvas.colour, canvas.alpha]).astype(np.float32)
        perfusion = canvas.skin * np.exp(0.2 * smooth_noise(rng, rgba.shape, 12))
        blood = -rgba * perfusion[..., None] * np.append(signature, 0)
        return cls(rgba, blood.astype(np.float32), canvas.height_mm, pulse, from_s, until_s)


class Phantom(Source):
    """A source of frames whose truth is known: `physiology` and `face_at`."""

    def __init__(self, clip: Clip, photos: Photos | None = None) -> None:
        self.clip = clip
        rng = np.random.default_rng([clip.seed, 7])
        melanin, angle_deg = rng.random(), rng.uniform(-180, 180)
        self.melanin = melanin if clip.melanin is None else clip.melanin
        chest = face_square(
            clip.width * clip.across,
            clip.height / 2,
            clip.face_height * clip.height,
            angle_deg if clip.angle_deg is None else clip.angle_deg,
        )
        x, y = chest.point(0, -0.8 * min(1.0, 3 * (0.9 - clip.face_height) ** 2))
        self._square = replace(chest, cx=x, cy=y)
        cot = paint_cot(rng, clip.width, clip.height, chest.w, photos, clutter=0.6)
        self.scene = paint_patient(rng, cot, self._square, clip.pose, self.melanin, photos)
        self.t_s = frame_times(rng, clip.seconds, clip.fps, clip.dropped, clip.jitter_s)
        self.physiology = clip.physiology()
        alive = clip.subject == "patient"
        self._grid = np.dstack(list(np.indices((clip.height, clip.width), np.float32)[::-1]))
        self._heave_mm = clip.motion.heave_mm * np.sin(2 * np.pi * clip.motion.rock_hz * self.t_s)
        self._has_heights = clip.depth or clip.night is not None
        self._light = clip.light.gain(rng, self.t_s)
        self._path = clip.motion.path(rng, self.t_s)
        self._shading = 1 + self._path @ rng.normal(0, 0.1, 3)  # Skin turns to and from the lamp as it moves.
        self._cot = np.dstack([cot.colour, cot.alpha]).astype(np.float32)
        self._fixed = self._fixed_layers(rng, photos)
        if clip.occlusion in WORN:
            OCCLUSIONS[clip.occlusion](rng, self.scene.patient, self._square)
        signature = clip.pulse * pulse_signature(rng, self.melanin, spread=0.08)
        until_s = -1.0 if clip.subject == "empty" else np.inf if clip.leaves_s is None else clip.leaves_s
        self._patient = _Layer.of(
            rng, self.scene.patient, signature, self.physiology.pulse(self.t_s) * alive, until_s=until_s
        )
        if clip.subject == "photograph":
            self._patient.rgba = _over(self._cot, self._patient.rgba)
        assert self.scene.thorax is not None
        self._breathing = self._breathing_of(self.scene.thorax, self.physiology.chest(self.t_s) * alive)

    def face_at(self, t_s: float) -> Box | None:
        if self.scene.face is None or t_s >= self._patient.until_s:
            return None
        return self._pose(int(np.abs(self.t_s - t_s).argmin())).place(self._square.relative(self.scene.face))

    def __iter__(self) -> Iterator[Frame]:
        clip, rng = self.clip, np.random.default_rng([self.clip.seed, 8])
        shape, count = (clip.height, clip.width, 3), clip.height * clip.width * 3
        # Gamma encoding makes shot noise about even. Fresh noise would cost more than all the rest, so each
        # frame takes a random stretch of one long run.
        grain = rng.standard_normal(count + (1 << 21), np.float32) * np.float32(clip.noise)
        focal_px = clip.face_height * clip.height * (BED_MM - HEAD_MM) / FACE_MM if clip.depth else None
        lamp = replace(clip.light, rgb=(1, 1, 1)).gain(np.random.default_rng([clip.seed, 9]), self.t_s).mean(1)

        def exposed(picture: np.ndarray, gains: np.ndarray) -> np.ndarray:
            lit = cv2.cvtColor(picture, cv2.COLOR_RGBA2RGB)
            rows = lit.reshape(clip.height, -1)
            rows *= np.tile(gains.astype(np.float32), clip.width)
            start = rng.integers(1 << 21)
            return cv2.add(lit, grain[start : start + count].reshape(shape), dtype=cv2.CV_8U)

        for index, t_s in enumerate(self.t_s.tolist()):
            picture, height_mm = self._compose(index, t_s)
            night, infrared, depth_mm = clip.night, None, None
            daylight = night.daylight(t_s) if night else 1.0
            if night is not None and height_mm is not None:
                start = rng.integers(1 << 21)
                noise = grain[start : start + count // 3].reshape(shape[:2])
                grey = np.maximum(_infrared(picture, height_mm) * np.float32(lamp[index]) + noise, 0)
                infrared = (KINECT_COUNTS * grey**2 + 0.5).astype(np.uint16) if night.camera == "kinect" else None
            if night is not None and night.camera == "night-mode" and daylight < 0.5:
                colour = cv2.merge([cv2.convertScaleAbs(grey, alpha=gain) for gain in night.tint])
            else:
                colour = exposed(picture, self._light[index] * daylight)
            if clip.depth and height_mm is not None:
                depth_mm = sensed_depth(rng, BED_MM - height_mm, clip.depth_noise_mm, clip.depth_invalid)
            colour = jpeg(colour, clip.jpeg_quality) if clip.jpeg_quality else colour
            yield Frame(t_s, colour, depth_mm, infrared=infrared, focal_px=focal_px)

    def _pose(self, index: int) -> Box:
        across, down, turn = self._path[index].tolist()
        return self._square.place(Box(across, down, 1, 1, float(np.degrees(turn))))

    def _compose(self, index: int, t_s: float) -> tuple[np.ndarray, np.ndarray | None]:
        picture, patient = self._cot, self._patient
        height_mm = self.scene.cot.height_mm if self._has_heights else None
        if t_s < patient.until_s:
            moved = np.vstack([self._pose(index).matrix(1, 1), [0, 0, 1]])
            rigid = cv2.transform(self._grid, self._square.matrix(1, 1) @ np.linalg.inv(moved))
            source = cv2.scaleAdd(self._breathing.spread, float(self._breathing.chest[index]), rigid)
            skin = cv2.remap(
                cv2.scaleAdd(patient.blood, float(patient.pulse[index]), patient.rgba),
                source,
                None,
                cv2.INTER_LINEAR,
                borderMode=cv2.BORDER_REPLICATE,
            )
            picture = _over(picture, skin, float(self._shading[index]))
            if height_mm is not None:
                raised = patient.height_mm + np.float32(self._breathing.chest[index]) * self._breathing.swell_mm
                raised += np.float32(self._heave_mm[index]) * (patient.height_mm > 0)
                height_mm = np.maximum(height_mm, cv2.remap(raised, rigid, None, cv2.INTER_LINEAR))
        for layer in self._fixed:
            if layer.from_s <= t_s < layer.until_s:
                rgba, raised = cv2.scaleAdd(layer.blood, float(layer.pulse[index]), layer.rgba), layer.height_mm
                if (breathing := layer.breathing) is not None:
                    source = cv2.scaleAdd(breathing.spread, float(breathing.chest[index]), self._grid)
                    rgba = cv2.remap(rgba, source, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
                    raised = raised + np.float32(breathing.chest[index]) * breathing.swell_mm * (raised > 0)
                picture = _over(picture, rgba)
                height_mm = None if height_mm is None else np.maximum(height_mm, raised)
        return picture, height_mm

    def _breathing_of(self, thorax: Box, chest: np.ndarray, size: float = 1.0) -> _Breathing:
        local = cv2.transform(self._grid, cv2.invertAffineTransform(thorax.matrix(1, 1)))
        weight = size * np.exp(-((np.linalg.norm(local, axis=2) / 0.55) ** 4))
        headwards = np.subtract(thorax.point(0, -1), thorax.point(0, 0)) / thorax.h
        outwards = (self._grid - [thorax.cx, thorax.cy]) / thorax.w
        spread = -self.clip.chest_shift * self._square.w * weight[..., None] * (0.6 * headwards + outwards)
        return _Breathing(chest, (self.clip.chest_mm * weight).astype(np.float32), spread.astype(np.float32))

    def _fixed_layers(self, rng: Rng, photos: Photos | None) -> list[_Layer]:
        """What lies over the patient and does not move with them."""
        clip, square, layers = self.clip, self._square, []
        nothing = (np.zeros(3), np.zeros_like(self.t_s))
        if clip.occlusion and clip.occlusion not in WORN:
            canvas, share = self.scene.cot.blank(), rng.uniform(0.2, 0.8)
            OCCLUSIONS[clip.occlusion](rng, canvas, square)
            from_s = rng.uniform(0, 1 - share) * clip.seconds
            layers.append(_Layer.of(rng, canvas, *nothing, from_s, from_s + share * clip.seconds))
        if clip.cover == "all-but-limb":
            cloth = self.scene.patient
            cloth.shape(square, ellipse(0, 1.5, 2.4, 3.4, 4), fabric(rng, photos), height_mm=120)
            joints = np.array([(0.3, 0.7), (1.0, 1.1), (1.3, 0.3)])
            paint_limb(
                rng, cloth, square, joints, skin_texture(rng, skin_colour(rng, self.melanin)), None, 0.42, height_mm=150
            )
            self.scene.face = None
        elif clip.cover:
            canvas = self.scene.cot.blank()
            outline = Box(0.5, -0.15, 1, 1.6) if clip.cover == "half-face" else Box(0, -0.2, 1.8, 1.7)
            canvas.shape(square, outline.corners(), fabric(rng, photos), height_mm=160, roundness=0.04)
            layers.append(_Layer.of(rng, canvas, *nothing, clip.cover_from_s))
        return [*layers, self._visitor_layer(rng, clip.visitor, photos)] if clip.visitor else layers

    def _visitor_layer(self, rng: Rng, visitor: Visitor, photos: Photos | None) -> _Layer:
        """A visitor's pulse and breathing are stronger than the patient's. An arm moves with its owner's breath."""
        clip, melanin = self.clip, rng.uniform(0, 0.4)
        canvas, thorax = paint_visitor(rng, self.scene, visitor, melanin, photos)
        physiology = make_physiology(rng, clip.seconds, visitor.hr_bpm, visitor.rr_bpm)
        signature = 1.5 * clip.pulse * pulse_signature(rng, melanin)
        layer = _Layer.of(rng, canvas, signature, physiology.pulse(self.t_s), visitor.from_s, visitor.until_s)
        moving = thorax or self._square.place(Box(0, 0, 30, 30))
        layer.breathing = self._breathing_of(moving, physiology.chest(self.t_s), 2.0 if thorax else 0.5)
        return layer


def _infrared(picture: np.ndarray, height_mm: np.ndarray) -> np.ndarray:
    """In grey levels. The light falls with the square of distance, and gamma takes the root of that."""
    return (INFRARED_FLOOR + INFRARED_OF_RED * cv2.extractChannel(picture, 0)) * (BED_MM / (BED_MM - height_mm))


def _over(under: np.ndarray, layer: np.ndarray, gain: float = 1.0) -> np.ndarray:
    """`layer` has its colour multiplied by its alpha. With a `gain`, the result's own alpha means nothing."""
    clear = cv2.merge([1 - cv2.extractChannel(layer, 3)] * 4)
    return cv2.scaleAdd(layer, gain, cv2.multiply(under, clear, clear), clear)
