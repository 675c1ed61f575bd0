"""A frame, and the interface of everything that yields them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import cv2
import numpy as np

from cotside.cameras.frozen import altered
from cotside.errors import CotsideError, InputError
from cotside.numerics.boxes import Box

MIN_FPS = 10.0  # 250 bpm needs over 8.3 frames a second, or it would be read as a slower rate.
MAX_PIXELS = 4096 * 3072  # The largest colour picture of an Azure Kinect, which takes in 4K.
MAX_GAP_S = 3600.0  # In a recording, a longer gap is a broken timestamp.
# Pictures are halved while their shorter side is at least this. Averaging keeps the pulse, and a
# face a tenth of the frame high stays as large as the detector wants it.
HALVE_FROM = 720

S = TypeVar("S", bound="Source")


class CameraLostError(CotsideError):
    """A live source cannot be reached, or has stopped. Opening it again may help."""


class _OnFirstUse:
    """A field that may be given a function in place of its picture. The function runs when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, frame: Frame | None, owner: type) -> np.ndarray | None:
        if frame is None:  # This is how `dataclass` asks for the default.
            return None
        if callable(picture := vars(frame)[self._name]):
            picture = vars(frame)[self._name] = picture()
        return picture

    def __set__(self, frame: Frame, picture: np.ndarray | Callable[[], np.ndarray] | None) -> None:
        vars(frame)[self._name] = picture


@dataclass(frozen=True)
class Frame:
    """One picture.

    `t_s` is when it was taken, on any steady clock. `colour` is RGB, (height, width, 3), uint8; a
    single pixel, which may be float, stands for the mean colour of skin found elsewhere.

    `depth_mm` and `infrared` are uint16 with 0 where the sensor does not see, and cover the same field as
    `colour` at any resolution. Infrared is linear in the light. It is not needed by day, so a source may
    give a function that makes it. `focal_px` is the focal length in the pixels of `colour`.

    `scale` is the size of `colour` against the camera's own picture, where a source has reduced it, and
    `stretch` is what it has then done to the width and the height to make the pixels square.
    """

    t_s: float
    colour: np.ndarray
    depth_mm: np.ndarray | None = None
    scale: float = 1.0
    infrared: _OnFirstUse = _OnFirstUse()
    focal_px: float | None = None
    stretch: tuple[float, float] = (1.0, 1.0)

    @property
    def has_infrared(self) -> bool:
        """Asking this does not make the picture."""
        return vars(self)["infrared"] is not None

    def at(self, t_s: float) -> Frame:
        """The same frame at another time. Unlike `dataclasses.replace`, this does not make the infrared picture."""
        return altered(self, t_s=t_s)

    def rectangle(self, name: str, rectangle: tuple[float, float, float, float]) -> Box:
        """Where (x, y, width, height), in the camera's own pixels, lies in `colour`. `name` is that of its flag."""
        x, y, w, h = rectangle
        across, down = (self.scale * stretch for stretch in self.stretch)
        width, height = round(self.colour.shape[1] / across), round(self.colour.shape[0] / down)
        if not (x >= 0 and y >= 0 and w >= 4 and h >= 4 and x + w <= width + 1 and y + h <= height + 1):
            raise InputError(
                f"the region {x:g},{y:g},{w:g},{h:g} is not inside the {width}x{height} picture, "
                f"or is under 4 pixels; correct --{name}"
            )
        return Box((x + w / 2) * across, (y + h / 2) * down, w * across, h * down)


class Source(ABC):
    """Frames in time order. Use it in a `with` block, or close it."""

    live = False  # Frames come at the camera's pace, and the source may be opened again after a failure.
    start_s = 0.0  # The time that the file itself gives to the first frame, which a reference beside it shares.
    fps: float | None = None  # The rate that a recording is taken to have, if it can be told.

    @property
    def notes(self) -> dict[str, str]:
        """What `health` should say about the camera."""
        return {}

    @abstractmethod
    def __iter__(self) -> Iterator[Frame]: ...

    def close(self) -> None:  # noqa: B027 - not every source holds something
        """Release the file or device."""

    def __enter__(self: S) -> S:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def check_frame(frame: Frame) -> None:
    colour = frame.colour
    if not math.isfinite(frame.t_s):
        raise InputError(f"a frame's t_s must be a number of seconds, not {frame.t_s}")
    if colour.shape == (1, 1, 3):
        if not (colour >= 0).all() or not (colour <= 255).all():
            raise InputError(f"a mean colour must be from 0 to 255, not {colour.ravel()}")
    elif colour.ndim != 3 or colour.shape[2] != 3 or colour.dtype != np.uint8 or min(colour.shape[:2]) < 16:
        raise InputError(f"a frame must be RGB uint8 and at least 16 pixels a side, not {colour.dtype} {colour.shape}")
    for name, levels in (("depth_mm", "depth must be uint16 millimetres"), ("infrared", "infrared must be uint16")):
        picture = vars(frame)[name]  # Infrared that is yet to be made stays so.
        if isinstance(picture, np.ndarray) and (picture.ndim != 2 or picture.dtype != np.uint16 or not picture.size):
            raise InputError(f"{levels}, (height, width), not {picture.dtype} {picture.shape}")
    if frame.focal_px is not None and not 0 < frame.focal_px < np.inf:
        raise InputError(f"a frame's focal_px must be a positive number of pixels, not {frame.focal_px}")


def reduced(t_s: float, picture: np.ndarray) -> Frame:
    """A frame at working size, from RGB or from 16-bit grey. The latter is infrared, and its colour is black."""
    scale = 1.0
    for _ in range(halvings(picture.shape[1], picture.shape[0])):
        picture, scale = cv2.resize(picture, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), scale / 2
    if picture.ndim == 2:
        return Frame(t_s, np.zeros((*picture.shape, 3), np.uint8), scale=scale, infrared=picture)
    return Frame(t_s, picture, scale=scale)


def halvings(width: int, height: int) -> int:
    return (min(width, height) // HALVE_FROM).bit_length()
