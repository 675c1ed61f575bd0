"""Saving frames, with their own timestamps, as Matroska."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.container import OutputContainer

from cotside.cameras.depth_streams import DEPTH, FOCAL_TAG, INFRARED
from cotside.cameras.frame import Frame

TICK = Fraction(1, 1000)
PIXELS = {"mjpeg": "yuvj422p", "ffv1": "bgr0"}


def add_track(container: OutputContainer, name: str, codec: str, pixels: str, shape: tuple[int, ...]) -> av.VideoStream:
    stream = container.add_stream(codec, rate=30)
    assert isinstance(stream, av.VideoStream)
    stream.time_base = stream.codec_context.time_base = TICK
    stream.pix_fmt, stream.height, stream.width, stream.metadata["title"] = pixels, shape[0], shape[1], name
    stream.codec_context.qmin = stream.codec_context.qmax = 2
    return stream


def put(container: OutputContainer, stream: av.VideoStream, pixels: np.ndarray, t_s: float) -> None:
    picture = av.VideoFrame.from_ndarray(pixels, format="rgb24" if pixels.ndim == 3 else "gray16le")
    picture.pts, picture.time_base = round(t_s / TICK), TICK
    container.mux(stream.encode(picture))


def write_video(path: Path, frames: Iterable[Frame], codec: str = "mjpeg") -> int:
    """Colour as `mjpeg` or lossless `ffv1`; depth and infrared, if the first frame has them, always lossless.

    Returns the frame count. If `frames` fails part-way, the file holds what came before.
    """
    frames, count = iter(frames), 0
    first = next(frames)
    with av.open(f"file:{path}", "w", format="matroska") as container:
        tracks = {"colour": add_track(container, "COLOR", codec, PIXELS[codec], first.colour.shape)}
        if first.focal_px is not None:
            tracks["colour"].metadata[FOCAL_TAG] = str(float(first.focal_px))
        for field, name in (("depth_mm", DEPTH), ("infrared", INFRARED)):
            if (picture := getattr(first, field)) is not None:
                tracks[field] = add_track(container, name, "ffv1", "gray16le", picture.shape)
        try:
            for frame in itertools.chain([first], frames):
                for field, stream in tracks.items():
                    if (picture := getattr(frame, field)) is not None:
                        put(container, stream, picture, frame.t_s - first.t_s)
                count += 1
        finally:
            for stream in tracks.values():
                container.mux(stream.encode())
    return count
