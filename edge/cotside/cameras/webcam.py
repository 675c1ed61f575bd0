"""USB and built-in cameras, through OpenCV."""

from __future__ import annotations

import time
from collections.abc import Iterator

import cv2

from cotside.cameras.frame import CameraLostError, Frame, Source
from cotside.errors import InputError


class Webcam(Source):
    live = True

    def __init__(self, number: str) -> None:
        if not (number.isascii() and number.isdigit() and len(number) < 3):
            raise InputError(f"webcam:{number} is not a camera number; the first camera is webcam:0")
        self._name = f"webcam:{number}"
        self._capture = cv2.VideoCapture(int(number))
        if not self._capture.isOpened():
            raise CameraLostError(
                f"cannot open {self._name}; check its cable, that nothing else is using it, and access to /dev/video{number}"
            )
        # USB 2 carries this mode uncompressed, which spares the pulse.
        for setting, value in (
            (cv2.CAP_PROP_FRAME_WIDTH, 640),
            (cv2.CAP_PROP_FRAME_HEIGHT, 480),
            (cv2.CAP_PROP_FPS, 30),
        ):
            self._capture.set(setting, value)

    def __iter__(self) -> Iterator[Frame]:
        # V4L2 stamps each buffer as it is filled. Other back ends give no time, or count frames at the declared rate.
        stamped = self._capture.getBackendName() == "V4L2"
        while self._capture.grab():
            stamp_s = self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1000 if stamped else 0.0
            t_s = stamp_s if stamp_s > 0 else time.monotonic()
            decoded, picture = self._capture.retrieve()
            if decoded:
                yield Frame(t_s, cv2.cvtColor(picture, cv2.COLOR_BGR2RGB))
        raise CameraLostError(f"{self._name} stopped sending frames; check its cable")

    def close(self) -> None:
        self._capture.release()
