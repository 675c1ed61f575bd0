"""The overlay as a video or a snapshot. Both show a patient, so only their owner may read them."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import av
import cv2
import numpy as np
from av.container import OutputContainer

from cotside.cameras.frame import Frame, Source
from cotside.cameras.writer import TICK
from cotside.errors import InputError
from cotside.numerics.resampling import PULSE_HZ
from cotside.pipeline import Pipeline
from cotside.reading import Reading
from cotside.reports.drawing import WAVE_S, draw

VIDEO_FORMATS = {".mp4": "mp4", ".mov": "mov", ".mkv": "matroska"}
SNAPSHOT_SUFFIXES = (".png", ".jpg", ".jpeg")
SNAPSHOT_AFTER_S = 10.0  # Long enough for a first rate.


class Overlay:
    """Drives a pipeline, and can draw its latest frame."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._readings: deque[Reading] = deque(maxlen=WAVE_S + 2)

    def step(self, frame: Frame) -> list[Reading]:
        if frame.colour.shape[:2] == (1, 1):
            raise InputError("a trace has no pictures to draw on; use a camera or a video, or draw it with --report")
        readings = [second.reading for second in self._pipeline.step(frame)]
        self._readings.extend(readings)
        return readings

    def picture(self) -> np.ndarray:
        frame = self._pipeline.frame
        return draw(frame.colour, self._pipeline.region, self._readings, frame.t_s)


def run_with_overlay(pipeline: Pipeline, source: Source, path: Path) -> Generator[Reading, None, None]:
    """Every reading of `source`. Each frame is drawn into the video at `path`, at its own time."""
    if path.suffix.lower() not in VIDEO_FORMATS:
        raise InputError(f"the overlay is a video, and cannot be {path.name}; end its name in .mp4, .mov or .mkv")
    overlay, stream, next_tick = Overlay(pipeline), None, 0
    with _private_file(path) as partial, av.open(f"file:{partial}", "w", VIDEO_FORMATS[path.suffix.lower()]) as video:
        for frame in source:
            yield from overlay.step(frame)
            picture, tick = overlay.picture(), max(next_tick, round(pipeline.frame.t_s / TICK))
            stream = stream or _add_video(video, picture.shape, source.fps or PULSE_HZ)
            video.mux(stream.encode(_video_frame(picture, tick)))
            next_tick = tick + 1
        if stream is not None:
            video.mux(stream.encode())
    yield from (second.reading for second in pipeline.finish())


def write_snapshot(pipeline: Pipeline, frames: Iterable[Frame], path: Path) -> None:
    """Read `frames` for long enough to have a rate, and draw the last of them."""
    if path.suffix.lower() not in SNAPSHOT_SUFFIXES:
        raise InputError(f"the snapshot is a picture, and cannot be {path.name}; end its name in .png or .jpg")
    overlay = Overlay(pipeline)
    for frame in frames:
        overlay.step(frame)
        if pipeline.frame.t_s >= SNAPSHOT_AFTER_S:
            break
    picture = cv2.cvtColor(overlay.picture(), cv2.COLOR_RGB2BGR)
    with _private_file(path) as partial:
        partial.write_bytes(cv2.imencode(path.suffix, picture)[1].tobytes())


def _video_frame(picture: np.ndarray, tick: int) -> av.VideoFrame:
    """NumPy holds the pixels. FFmpeg's aligned buffers, one a frame, would fragment glibc's heap by a megabyte each."""
    planes = np.asarray(cv2.cvtColor(picture, cv2.COLOR_RGB2YUV_I420), np.uint8)
    frame = av.VideoFrame.from_numpy_buffer(planes, format="yuv420p")
    frame.pts, frame.time_base = tick, TICK
    return frame


def _add_video(container: OutputContainer, shape: tuple[int, ...], fps: float) -> av.VideoStream:
    """H.264 plays everywhere, but an FFmpeg that was built without x264 cannot write it."""
    if "libx264" in av.codecs_available:
        stream = container.add_stream("libx264", round(fps), {"preset": "superfast", "crf": "21"})
    else:
        stream = container.add_stream("mpeg4", round(fps), {"qmax": "4"})
    assert isinstance(stream, av.VideoStream)
    stream.time_base = stream.codec_context.time_base = TICK
    stream.pix_fmt, stream.height, stream.width = "yuv420p", shape[0], shape[1]
    return stream


@contextmanager
def _private_file(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
    path = path.resolve()
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    partial.touch(mode=0o600)
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
