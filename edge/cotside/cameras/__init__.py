"""Frames in: video files, colour traces, webcams and network streams."""

from __future__ import annotations

import os
from pathlib import Path

from cotside.cameras.frame import Source
from cotside.errors import InputError

TRACE_SUFFIXES = (".csv", ".tsv", ".txt")


def open_source(source: str | os.PathLike[str]) -> Source:
    """Open `webcam:N`, an `rtsp://` URL, a trace CSV or a video file, and yield its frames when iterated."""
    if isinstance(source, str) and source.startswith("webcam:"):
        from cotside.cameras.webcam import Webcam

        return Webcam(source.removeprefix("webcam:"))
    if isinstance(source, str) and "://" in source:
        from cotside.cameras.stream import Stream

        return Stream(source)
    if source == "kinect":
        raise InputError("this version cannot capture from a Kinect; use webcam:N for its colour camera")
    return open_recording(Path(source))


def open_recording(path: Path) -> Source:
    if path.suffix.lower() in TRACE_SUFFIXES:
        from cotside.cameras.trace import Trace

        return Trace(path)
    from cotside.cameras.video import VideoFile

    return VideoFile(path)
