"""A still scene: a cot, a patient in it, and the true boxes."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from cotside.numerics.boxes import Box
from cotside_calibration.phantom import bodies, heads
from cotside_calibration.phantom.canvas import Canvas, Rng, ellipse, log_uniform
from cotside_calibration.phantom.cots import paint_cot
from cotside_calibration.phantom.fabrics import cloth_colour, fabric
from cotside_calibration.phantom.faces import EXTENT, Face, drawn_adult_face, drawn_face, photo_face
from cotside_calibration.phantom.occlusions import OCCLUSIONS
from cotside_calibration.phantom.photos import FacePhoto, Photos, read_photo
from cotside_calibration.phantom.skin import skin_colour

NECK_Y = 0.5  # Face squares below the face's centre.
HEAD_MM = 110.0


@dataclass
class Scene:
    cot: Canvas
    patient: Canvas
    square: Box  # The face from brows to chin, whether or not it shows.
    face: Box | None = None
    thorax: Box | None = None
    photo: FacePhoto | None = None  # Where the face came from, unless it is drawn.

    def colour(self) -> np.ndarray:
        return self.patient.over(self.cot.colour)

    def depth_mm(self, distance_mm: float) -> np.ndarray:
        return distance_mm - np.maximum(self.cot.height_mm, self.patient.height_mm)


@dataclass(frozen=True)
class Pose:
    yaw_deg: float = 0.0  # Past 100 the patient is face down.
    pitch_deg: float = 0.0
    neck_deg: float = 0.0  # The body's rotation against the head's.
    asleep: bool = True
    capped: bool = False
    tucked_in: bool = False
    adult: bool = False  # A grown body, and an adult's features where the face is drawn.


def face_square(cx: float, cy: float, face_height: float, angle_deg: float) -> Box:
    """The square of a face whose labelled box is `face_height` tall."""
    side = face_height / heads.FACE_BOX.h
    return Box(cx, cy, side, side, angle_deg)


def paint_patient(
    rng: Rng, cot: Canvas, square: Box, pose: Pose, melanin: float, photos: Photos | None = None
) -> Scene:
    """Lay a patient in `cot`: one of `photos`, or without them a drawn one."""
    photo = photos.face(rng) if photos else None
    draw = drawn_adult_face if pose.adult else drawn_face
    face = photo_face(rng, photo, pose.asleep) if photo else draw(rng, skin_colour(rng, melanin), pose.asleep)
    whole_portrait = photo is not None and photo.is_portrait and abs(pose.yaw_deg) < 100 and rng.random() < 0.55
    canvas = cot.blank()
    facing = int(np.sign(pose.yaw_deg)) if abs(pose.yaw_deg) > 35 and not whole_portrait and rng.random() < 0.5 else 0
    build = bodies.random_build(rng, whole_portrait or pose.adult or rng.random() < 0.15, facing)
    trunk = square.place(Box(0, NECK_Y + 0.15, 1, 1) if whole_portrait else Box(0, NECK_Y, 1, 1, pose.neck_deg))
    bodies.paint_body(rng, canvas, trunk, build, face.skin_rgb, photos)
    if photo is not None and whole_portrait:
        _paint_portrait(rng, canvas, square, photo)
        return Scene(cot, canvas, square, square.place(heads.FACE_BOX), trunk.place(build.thorax), photo)
    if pose.tucked_in:
        bodies.paint_cover(rng, canvas, trunk, build, photos)
    head = _head(rng, face, pose, photos)
    canvas.sprite(square.place(EXTENT), head.colour, head.alpha, HEAD_MM * head.bulge, head.skin)
    face_box = square.place(head.face_box) if abs(pose.yaw_deg) < 100 else None
    scene = Scene(cot, canvas, square, face_box, trunk.place(build.thorax), photo)
    if photos is not None:
        _nestle(rng, scene, face, pose, photos)
    return scene


def random_scene(
    rng: Rng,
    width: int,
    height: int,
    face_height: float,
    photos: Photos | None,
    empty: bool = False,
    adult: bool = False,
) -> Scene:
    """Any patient, pose and occlusion, with the face somewhere inside the frame."""
    margin = np.minimum(0.5 * face_height, np.array([width, height]) / 2)
    x, y = rng.uniform([0.15 * width, 0.15 * height], [0.85 * width, 0.85 * height])
    chest = face_square(x, y, face_height, rng.uniform(-180, 180))
    x, y = np.clip(chest.point(0, -0.9), margin, [width, height] - margin).tolist()
    square = face_square(x, y, face_height, chest.angle_deg)
    cot = paint_cot(rng, width, height, square.w, photos)
    if empty:
        return Scene(cot, cot.blank(), square)
    yaws = [0, rng.uniform(10, 50), rng.uniform(45, 85), rng.uniform(140, 180)]
    yaw = float(rng.choice(yaws, p=[0.42, 0.24, 0.29, 0.05]))
    pose = Pose(
        yaw_deg=yaw * int(rng.choice([-1, 1])),
        pitch_deg=float(np.clip(rng.normal(-4, 14), -35, 30)),
        neck_deg=float(np.clip(rng.normal(0, 12 + min(yaw, 70) / 5), -55, 55)),
        asleep=rng.random() < 0.5,
        capped=rng.random() < 0.2,
        tucked_in=rng.random() < 0.3,
        adult=adult,
    )
    scene = paint_patient(rng, cot, square, pose, rng.random(), photos if rng.random() < 0.93 else None)
    if scene.face is not None and rng.random() < 0.35:
        anchor = square.place(Box(0.4 * np.sin(np.radians(pose.yaw_deg)), 0, 1, 1))
        for kind in rng.choice(list(OCCLUSIONS), rng.integers(1, 3), replace=False):
            OCCLUSIONS[kind](rng, scene.patient, anchor)
    return scene


def _head(rng: Rng, face: Face, pose: Pose, photos: Photos | None) -> heads.Head:
    cap = fabric(rng, photos, 64) if pose.capped else None
    if photos is not None and abs(pose.yaw_deg) < 100 and (pose.yaw_deg == 0 or abs(face.turn) > 0.085):
        return heads.flat_head(rng, face, cap)
    return heads.turned_head(rng, face, pose.yaw_deg, pose.pitch_deg, cap, pose.adult)


def _paint_portrait(rng: Rng, canvas: Canvas, square: Box, photo: FacePhoto) -> None:
    """A whole photograph, with its real hair, neck, shoulders and surroundings."""
    image = read_photo(photo.path)
    rows, columns = image.shape[:2]
    box = square.place(photo.square.relative(Box(columns / 2, rows / 2, columns, rows)))
    feather = max(1, int(log_uniform(rng, 1, 30)))
    alpha = np.clip(
        2 * cv2.blur(np.ones((rows, columns), np.float32), (feather, feather), borderType=cv2.BORDER_CONSTANT) - 1, 0, 1
    )
    y, x = np.ogrid[:rows, :columns]
    head = np.clip(1 - ((x - photo.square.cx) ** 2 + (y - photo.square.cy) ** 2) / (0.65 * photo.square.w) ** 2, 0, 1)
    canvas.sprite(box, image, alpha, HEAD_MM * np.sqrt(head), np.minimum(1, 3 * head), shadow=False)


def _nestle(rng: Rng, scene: Scene, face: Face, pose: Pose, photos: Photos) -> None:
    """What touches a real infant's face: a fist, a dummy, and the bedding that a cheek sinks into."""
    canvas, square, towards = scene.patient, scene.square, np.sin(np.radians(pose.yaw_deg))
    if rng.random() < 0.25:
        side = np.sign(towards) or rng.choice([-1, 1])
        joints = np.array(
            [
                (side * 0.6, 0.9),
                (side * rng.uniform(0.5, 1.2), 1.3),
                (side * rng.uniform(0.1, 0.7), rng.uniform(0.45, 0.8)),
            ]
        )
        sleeve = fabric(rng, photos, 64) if rng.random() < 0.5 else None
        bodies.paint_limb(rng, canvas, square, joints, bodies.skin_texture(rng, face.skin_rgb), sleeve, height_mm=115)
    if rng.random() < 0.08:
        for radius in (0.19, 0.08):
            canvas.shape(
                square,
                ellipse(0.5 * towards, 0.26, radius, 0.8 * radius),
                cloth_colour(rng),
                height_mm=120,
                roundness=0.05,
            )
    if rng.random() < 0.22:
        side = np.sign(towards) or rng.choice([-1, 1])
        cushion = ellipse(side * (rng.uniform(0.85, 1.05) + 0.2 * abs(towards)), rng.normal(-0.2, 0.2), 0.6, 1.1, 2.6)
        canvas.shape(square, cushion, fabric(rng, photos, 96), height_mm=80, roundness=0.2)
