"""A layer of a scene, and the few brush strokes that everything in the phantom is painted with."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from cotside.numerics.boxes import Box

Rng = np.random.Generator
Points = Sequence[Sequence[float]] | np.ndarray


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def smooth_noise(rng: Rng, shape: tuple[int, ...], cells: int, stretch: float = 1.0) -> np.ndarray:
    """Blotches of about unit spread, `cells` to a side; `stretch` draws them out downwards."""
    coarse = rng.standard_normal((max(2, round(cells / stretch)), cells), np.float32)
    return cv2.resize(coarse, (shape[1], shape[0]), interpolation=cv2.INTER_CUBIC)


def shade(colour: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """An RGB picture under uneven light."""
    return cv2.multiply(colour, cv2.merge([gain.astype(np.float32, copy=False)] * 3), dtype=cv2.CV_8U)


def mix(under: np.ndarray, over: np.ndarray, cover: np.ndarray) -> np.ndarray:
    """`over`, a picture or one colour, laid on `under` with an opacity for each pixel."""
    cover = cover.astype(np.float32, copy=False)
    return cv2.blendLinear(under, fill(over, under.shape), 1 - cover, cover)


def fill(paint: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A colour or a texture as a picture of the given shape."""
    if paint.ndim == 1:
        paint = np.clip(paint, 0, 255).astype(np.uint8)[None, None]
    if paint.shape[:2] == shape[:2]:
        return paint
    if paint.shape[0] == 1:
        return cv2.repeat(paint, shape[0], shape[1])
    longest = max(shape[:2])
    return cv2.resize(paint, (longest, longest))[: shape[0], : shape[1]]


def ellipse(cx: float, cy: float, rx: float, ry: float, squareness: float = 2.0) -> np.ndarray:
    turn = np.linspace(0, 2 * np.pi, 28, endpoint=False)
    unit = np.column_stack([np.cos(turn), np.sin(turn)])
    return np.sign(unit) * np.abs(unit) ** (2 / squareness) * [rx, ry] + [cx, cy]


def bezier(controls: Points, count: int = 20) -> np.ndarray:
    """Points along the Bezier curve of any order."""
    t = np.linspace(0, 1, count)[:, None, None]
    points = np.asarray(controls, float)[None]
    while points.shape[1] > 1:
        points = (1 - t) * points[:, :-1] + t * points[:, 1:]
    return points[:, 0]


def soften(mask: np.ndarray, radius: float) -> np.ndarray:
    width = 2 * max(1, round(radius / 2)) + 1
    return cv2.blur(cv2.blur(mask, (width, width), borderType=cv2.BORDER_REPLICATE), (width, width))


class Canvas:
    """Colour (premultiplied), opacity, height above the bed, and how much of each pixel is living skin.

    Shapes are given in the units of a `frame` box, as for `Box.point`, so that a body can be
    described once and painted at any place, size and rotation.
    """

    def __init__(self, width: int, height: int, light_deg: float = 45.0, relief: float = 0.35) -> None:
        self.colour = np.zeros((height, width, 3), np.uint8)
        self.alpha = np.zeros((height, width), np.float32)
        self.height_mm = np.zeros((height, width), np.float32)
        self.skin = np.zeros((height, width), np.float32)
        self.light_deg, self.relief = light_deg, relief

    def blank(self) -> Canvas:
        """An empty layer of the same size, under the same light."""
        return Canvas(self.alpha.shape[1], self.alpha.shape[0], self.light_deg, self.relief)

    def shape(
        self, frame: Box, points: Points, paint: np.ndarray, *,
        stroke: float = 0.0, height_mm: float = 0.0, skin: float = 0.0, opacity: float = 1.0, roundness: float = 0.15,
    ) -> None:  # fmt: skip
        """Paint a polygon, or with `stroke` a thick line, as a rounded solid that casts a shadow."""
        matrix = frame.matrix(1, 1)
        pixels = np.asarray(points) @ matrix[:, :2].T + matrix[:, 2]
        radius = max(1.0, min(roundness, stroke / 2 or roundness) * frame.w)
        window = self._window(pixels, stroke * frame.w / 2 + 1.5 * radius + 2)
        if window is None:
            return
        drawn = np.zeros(self.alpha[window].shape, np.uint8)
        outline = [np.round((pixels - [window[1].start, window[0].start]) * 8).astype(np.int32)]
        if stroke:
            cv2.polylines(drawn, outline, False, (255,), max(1, round(stroke * frame.w)), cv2.LINE_AA, 3)
        else:
            cv2.fillPoly(drawn, outline, (255,), cv2.LINE_AA, 3)
        mask = drawn * np.float32(opacity / 255)
        dome = soften(mask, radius)
        lit = self._cast_shadow(window, dome, radius)
        colour = shade(fill(paint, mask.shape), 1 + self.relief * (0.7 * (dome / opacity - 1) + lit))
        self.lay(window, colour, mask, dome * height_mm, skin)

    def sprite(
        self,
        box: Box,
        colour: np.ndarray,
        alpha: np.ndarray,
        height_mm: np.ndarray,
        skin: np.ndarray,
        shadow: bool = True,
    ) -> None:
        """Paint a ready-made picture into `box`."""
        window = self._window(box.corners(), 2)
        if window is None:
            return
        planes = cv2.merge([plane.astype(np.float32, copy=False) for plane in (alpha, height_mm, skin)])
        if box.w < 0.6 * colour.shape[1]:
            colour = cv2.blur(colour, (3, 3))
        matrix = box.matrix(colour.shape[1], colour.shape[0])
        matrix[:, 2] -= [window[1].start, window[0].start]
        size = self.alpha[window].shape[::-1]
        mask, height_mm, skin = cv2.split(cv2.warpAffine(planes, matrix, size))
        if shadow:
            self._cast_shadow(window, soften(mask, box.w / 14), box.w / 14)
        self.lay(window, cv2.warpAffine(colour, matrix, size, borderMode=cv2.BORDER_REPLICATE), mask, height_mm, skin)

    def lay(
        self, window: tuple[slice, slice], colour: np.ndarray, mask: np.ndarray,
        height_mm: np.ndarray | float, skin: np.ndarray | float,
    ) -> None:  # fmt: skip
        self.colour[window] = mix(self.colour[window], colour, mask)
        self.alpha[window] += mask * (1 - self.alpha[window])
        self.skin[window] += mask * (skin - self.skin[window])
        np.maximum(self.height_mm[window], height_mm * mask, out=self.height_mm[window])

    def over(self, colour: np.ndarray) -> np.ndarray:
        """This layer on top of a picture."""
        return cv2.add(shade(colour, 1 - self.alpha), self.colour)

    def _window(self, pixels: np.ndarray, margin: float) -> tuple[slice, slice] | None:
        x0, y0 = (max(0, int(v - margin)) for v in pixels.min(0))
        x1, y1 = (min(n, int(v + margin) + 1) for v, n in zip(pixels.max(0), self.alpha.shape[::-1], strict=True))
        return (slice(y0, y1), slice(x0, x1)) if x1 - x0 > 1 and y1 - y0 > 1 else None

    def _cast_shadow(self, window: tuple[slice, slice], dome: np.ndarray, radius: float) -> np.ndarray:
        """Darken what lies behind a solid, and return how squarely each of its pixels faces the light."""
        turn = np.radians(self.light_deg)
        shift = np.array([[1, 0, 0.5 * radius * np.cos(turn)], [0, 1, 0.5 * radius * np.sin(turn)]])
        cast = cv2.warpAffine(dome, shift, dome.shape[::-1], flags=cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)
        darkness = cast * min(0.9, 1.3 * self.relief)
        self.colour[window] = shade(self.colour[window], 1 - darkness)
        self.alpha[window] += darkness * (1 - self.alpha[window])
        return dome - cast
