"""Finished photographs of phantom scenes: lit, seen through a camera, and compressed."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from cotside.numerics.boxes import Box
from cotside_calibration.phantom.canvas import Rng, log_uniform, shade, smooth_noise
from cotside_calibration.phantom.scenes import Scene

PHOTOTHERAPY_RGB = np.array([0.45, 0.6, 1.2])
NIGHT_LAMP_RGB = np.array([1.1, 0.72, 0.5])


@dataclass
class Still:
    colour: np.ndarray
    depth_mm: np.ndarray
    face: Box | None
    thorax: Box | None
    infant: bool | None = None  # None where the age is not known.
    thorax_labelled: bool = True  # Otherwise a thorax of None may be there all the same.


def jpeg(colour: np.ndarray, quality: int) -> np.ndarray:
    """An RGB picture after a trip through JPEG, as each frame of MJPEG makes."""
    _, packed = cv2.imencode(".jpg", cv2.cvtColor(colour, cv2.COLOR_RGB2BGR), [cv2.IMWRITE_JPEG_QUALITY, quality])
    decoded = cv2.imdecode(packed, cv2.IMREAD_COLOR)
    assert decoded is not None
    return cv2.cvtColor(decoded, cv2.COLOR_BGR2RGB)


def sensed_depth(rng: Rng, depth_mm: np.ndarray, noise_mm: float, invalid: float) -> np.ndarray:
    """What a time-of-flight camera makes of a true depth: whole millimetres, with noise and holes."""
    noisy_mm = depth_mm + noise_mm * rng.standard_normal(depth_mm.shape, np.float32) if noise_mm else depth_mm
    sensed = (noisy_mm + 0.5).clip(0).astype(np.uint16)
    sensed[depth_mm <= 0] = 0
    if invalid:
        sensed[rng.random(depth_mm.shape, np.float32) < invalid] = 0
    return sensed


def relight(rng: Rng, colour: np.ndarray) -> np.ndarray:
    """The same picture under another lamp, exposure and tone curve."""
    lamp = np.exp(rng.normal(0, 0.07, 3))
    special = rng.random()
    if special < 0.18:
        lamp *= (PHOTOTHERAPY_RGB if special < 0.05 else NIGHT_LAMP_RGB) ** rng.uniform(0.3, 1.2)
    saturation = 0.0 if rng.random() < 0.08 else rng.uniform(0.55, 1.3)
    mixing = saturation * np.eye(3) + (1 - saturation) * np.array([0.3, 0.59, 0.11])
    exposure = log_uniform(rng, 0.25, 0.8) if rng.random() < 0.2 else rng.uniform(0.8, 1.25)
    curve = 255 * np.linspace(0, 1, 256) ** log_uniform(rng, 0.6, 1.6)
    return cv2.transform(cv2.LUT(colour, curve.astype(np.uint8)), exposure * lamp[:, None] * mixing)


def night_vision(rng: Rng, colour: np.ndarray) -> np.ndarray:
    """The picture as a camera with its own infrared lamp might see it: grey or tinted, and fading from the beam.

    Skin and most dyes are pale in the near infrared, which the red channel, or the brightest, comes nearest to.
    """
    red, green, blue = cv2.split(colour)
    share = rng.uniform(0.3, 1)
    grey = cv2.addWeighted(
        red if rng.random() < 0.5 else cv2.max(red, cv2.max(green, blue)), share, green, 1 - share, 0
    )
    y, x = (np.linspace(-1, 1, count, dtype=np.float32) - rng.normal(0, 0.4) for count in grey.shape)
    beam = log_uniform(rng, 0.4, 1.4) / (1 + log_uniform(rng, 0.05, 2) * (x**2 + y[:, None] ** 2))
    curve = 255 * np.linspace(0, 1, 256) ** log_uniform(rng, 0.45, 1.4)
    tint = np.exp(rng.normal(0, 0.2, 3)) if rng.random() < 0.3 else np.ones(3)
    return shade(cv2.transform(cv2.LUT(grey, curve.astype(np.uint8)), tint[:, None]), beam)


def foreshortened(still: Still, factor: float) -> Still:
    """As a camera at the side of the cot sees it: narrower by `factor`."""
    colour = cv2.resize(still.colour, None, fx=factor, fy=1, interpolation=cv2.INTER_AREA)

    def squeezed(box: Box | None) -> Box | None:
        if box is None:
            return None
        across, down = np.subtract(box.point(0, 1), box.point(0, 0)) * [factor, 1]
        h = float(np.hypot(across, down))
        return Box(box.cx * factor, box.cy, box.w * box.h * factor / h, h, float(np.degrees(np.arctan2(-across, down))))

    depth_mm = cv2.resize(still.depth_mm, colour.shape[1::-1], interpolation=cv2.INTER_NEAREST)
    return Still(colour, depth_mm, squeezed(still.face), squeezed(still.thorax))


def photograph(rng: Rng, scene: Scene) -> Still:
    """`scene` under uneven light, over a tilted bed."""
    colour = scene.colour()
    colour = shade(
        colour, np.exp(rng.uniform(0, 0.22) * smooth_noise(rng, colour.shape, int(rng.integers(2, 7))) - 0.04)
    )
    scale = rng.uniform(0.6, 1.8)  # From a preterm infant to a teenager.
    depth = scale * scene.depth_mm(0) + rng.uniform(900, 1500) + rng.uniform(0, 50) * smooth_noise(rng, colour.shape, 2)
    sensed = sensed_depth(rng, depth, rng.uniform(1, 4), rng.uniform(0, 0.06))
    if rng.random() < 0.4:  # Black cloth, glass and the edge of the depth camera's field.
        sensed[smooth_noise(rng, colour.shape, 6) > 1.4] = 0
    return Still(jpeg(colour, int(rng.integers(45, 96))), sensed, scene.face, scene.thorax)
