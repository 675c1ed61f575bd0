"""Frames in: the Kinect, video files, folders of frames, traces, webcams and network streams."""

from __future__ import annotations

import os
from pathlib import Path

from cotside.cameras.controls import Controls, Limits
from cotside.cameras.frame import MIN_FPS, Source
from cotside.errors import InputError
from cotside.numerics.resampling import MAX_FPS

TRACE_SUFFIXES = (".csv", ".tsv", ".txt")
KINECTS = {"kinect": Limits(exposure_us=33330, gain=255), "kinect:orbbec": Limits(exposure_us=30000, gain=80)}


def open_source(source: str | os.PathLike[str]) -> Source:
    """Open `kinect`, `webcam:N`, an `rtsp://` URL, a trace CSV, a video or a folder of timestamped frames.

    Iterate over it for its frames.
    """
    return open_with(source, Controls()) if isinstance(source, str) else open_recording(Path(source))


def open_with(source: str, controls: Controls) -> Source:
    """Only a Kinect or a webcam has controls."""
    if source in KINECTS:
        from cotside.cameras.kinect import Kinect

        return Kinect(controls, KINECTS[source])
    if source.startswith("webcam:"):
        from cotside.cameras.webcam import Webcam

        return Webcam(source.removeprefix("webcam:"), controls)
    if "://" in source:
        from cotside.cameras.stream import Stream

        return Stream(source)
    return open_recording(Path(source))


def open_recording(path: Path, fps: float | None = None) -> Source:
    """`fps` overrules the times of a video or a folder of frames. A trace always keeps its own."""
    if fps is not None and not MIN_FPS <= fps <= MAX_FPS:
        raise InputError(f"--fps must be from {MIN_FPS:g} to {MAX_FPS:g} frames a second, not {fps:g}")
    if os.path.isdir(path):
        from cotside.cameras.folder import FrameFolder

        return FrameFolder(path, fps)
    if path.suffix.lower() in TRACE_SUFFIXES:
        from cotside.cameras.trace import Trace

        return Trace(path)
    from cotside.cameras.video import VideoFile

    return VideoFile(path, fps)
