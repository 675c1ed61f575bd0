"""Frames in: the Kinect, video files, colour traces, webcams and network streams."""

from __future__ import annotations

import os
from pathlib import Path

from cotside.cameras.controls import Controls
from cotside.cameras.frame import Source

TRACE_SUFFIXES = (".csv", ".tsv", ".txt")
KINECTS = {"kinect": 1, "kinect:orbbec": 100}  # Microseconds in a unit of exposure.


def open_source(source: str | os.PathLike[str]) -> Source:
    """Open `kinect`, `webcam:N`, an `rtsp://` URL, a trace CSV or a video file. Iterate over it for its frames."""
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


def open_recording(path: Path) -> Source:
    if path.suffix.lower() in TRACE_SUFFIXES:
        from cotside.cameras.trace import Trace

        return Trace(path)
    from cotside.cameras.video import VideoFile

    return VideoFile(path)
