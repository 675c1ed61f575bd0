"""From a PyAV stream to upright RGB frames with their own timestamps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import av
import cv2
from av.video.reformatter import VideoReformatter

from cotside.cameras.frame import MAX_PIXELS, Frame, halvings, reduced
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
        frame = reduced(
            t_s, self._reformatter.reformat(picture, format="rgb24", threads=1).to_ndarray(), 0.5**self._reduced
        )
        if abs(self._stretch - 1) > 0.05:
            frame = replace(frame, colour=cv2.resize(frame.colour, None, fx=self._stretch, fy=1))
        if turns := round(picture.rotation / 90) % 4:
            frame = replace(frame, colour=cv2.rotate(frame.colour, TURNS[turns]))
        return frame
