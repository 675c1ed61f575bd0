"""`cotside record`."""

from __future__ import annotations

import argparse
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from cotside.commands.options import add_config, seconds
from cotside.commands.run import on_stop_signal
from cotside.errors import InputError
from cotside.files.writing import check_output

if TYPE_CHECKING:
    from cotside.cameras.frame import Frame


def configure(parser: argparse.ArgumentParser) -> None:
    """Save a lossless clip of what the monitor sees, with depth and infrared, for calibration or training."""
    parser.add_argument("--source", help="kinect, webcam:N, an RTSP URL or a video")
    parser.add_argument("--out", type=Path, required=True, metavar="MKV", help="a new file; it will show the patient")
    parser.add_argument("--seconds", type=seconds, default=30.0)
    add_config(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from cotside.cameras.writer import write_video
    from cotside.settings import load_settings

    check_output(args.out)
    if args.out.exists():
        raise InputError(f"{args.out} exists, and a recording is never overwritten; choose another --out")
    stopping = threading.Event()
    with load_settings(vars(args)).open_source() as source:
        on_stop_signal(stopping.set)
        args.out.touch(mode=0o600)
        try:
            count = write_video(args.out, _until(source, args.seconds, stopping), "ffv1")
        finally:
            if not args.out.stat().st_size:
                args.out.unlink()
    print(f"{args.out}: {count} frames")


def _until(frames: Iterable[Frame], length_s: float, stopping: threading.Event) -> Iterator[Frame]:
    start_s = None
    for frame in frames:
        if frame.colour.shape[:2] == (1, 1):
            raise InputError("a trace has no pictures to record; use a camera or a video")
        start_s = frame.t_s if start_s is None else start_s
        yield frame
        if frame.t_s - start_s >= length_s or stopping.is_set():
            return
