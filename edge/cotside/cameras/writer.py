"""Saving frames, with their own timestamps, as Matroska."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.container import OutputContainer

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
    """Colour as `mjpeg` or lossless `ffv1`; depth, if the first frame has it, always lossless. Returns the frame count.

    If `frames` fails part-way, the file holds what came before.
    """
    frames, count = iter(frames), 0
    first = next(frames)
    with av.open(f"file:{path}", "w", format="matroska") as container:
        colour = add_track(container, "COLOR", codec, PIXELS[codec], first.colour.shape)
        depth = (
            None if first.depth_mm is None else add_track(container, "DEPTH", "ffv1", "gray16le", first.depth_mm.shape)
        )
        try:
            for frame in itertools.chain([first], frames):
                put(container, colour, frame.colour, frame.t_s - first.t_s)
                if depth is not None and frame.depth_mm is not None:
                    put(container, depth, frame.depth_mm, frame.t_s - first.t_s)
                count += 1
        finally:
            for stream in filter(None, (colour, depth)):
                container.mux(stream.encode())
    return count
