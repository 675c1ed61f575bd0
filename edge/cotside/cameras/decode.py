"""From a PyAV stream to upright RGB frames with their own timestamps."""

from __future__ import annotations

from typing import Any

import av
import cv2
import numpy as np
from av.video.reformatter import VideoReformatter

from cotside.cameras.frame import MAX_PIXELS, Frame, halvings
from cotside.errors import InputError

TURNS = {1: cv2.ROTATE_90_COUNTERCLOCKWISE, 2: cv2.ROTATE_180, 3: cv2.ROTATE_90_CLOCKWISE}


class Decoder:
    def __init__(self, stream: av.VideoStream, name: object) -> None:
        codec: Any = stream.codec_context
        if codec is None:
            raise InputError(f"{name} uses a video codec that cannot be decoded; convert it with ffmpeg")
        if codec.width * codec.height > MAX_PIXELS:
            raise InputError(
                f"{name} is {codec.width}x{codec.height}, over the limit of 4096x3072 pixels; scale it down"
            )
        self._reduced = 0
        if codec.name == "mjpeg":  # JPEG can skip the detail that halving would average away.
            self._reduced = min(halvings(codec.width, codec.height), 3)
            codec.options = {"lowres": str(self._reduced)}
        codec.thread_count = 1 if codec.width * codec.height <= 1920 * 1080 else 0
        self._stretch = float(stream.sample_aspect_ratio or 1)
        self._reformatter = VideoReformatter()

    def frame(self, picture: av.VideoFrame, t_s: float) -> Frame:
        colour: np.ndarray = self._reformatter.reformat(picture, format="rgb24", threads=1).to_ndarray()
        times = halvings(picture.width, picture.height)
        for _ in range(times):
            colour = cv2.resize(colour, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        if abs(self._stretch - 1) > 0.05:
            colour = cv2.resize(colour, None, fx=self._stretch, fy=1)
        if turns := round(picture.rotation / 90) % 4:
            colour = cv2.rotate(colour, TURNS[turns])
        return Frame(t_s, colour, scale=0.5 ** (times + self._reduced))
