"""Video files, Kinect recordings among them."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer

from cotside.cameras.containers import open_file
from cotside.cameras.decode import Decoder, Picture
from cotside.cameras.depth_streams import DEPTH, INFRARED, SensorTracks, title
from cotside.cameras.frame import MAX_GAP_S, MIN_FPS, Frame, Source
from cotside.cameras.frame_rate import is_usable_fps, measured_fps
from cotside.errors import InputError
from cotside.files.text import require_file
from cotside.numerics.resampling import MAX_FPS

log = logging.getLogger(__name__)

# These have no timestamps. FFmpeg makes up 25 frames a second, and a made-up frame rate gives a wrong heart rate.
BARE_STREAMS = {"h264", "hevc", "mjpeg", "jpeg_pipe", "m4v"}
NOT_VIDEO = {"image2", "tty"}  # FFmpeg also opens a still, and text.
RATE_FROM_FRAMES = 120  # Four seconds, in which timestamps that are rounded to milliseconds average out.


def _open(path: Path) -> tuple[InputContainer, av.VideoStream]:
    """The file, and its colour track or, failing that, its infrared."""
    require_file(path)
    try:
        container = open_file(path)
    except av.FFmpegError as error:
        raise InputError(
            f"{path} is not a video, or was cut off before its index was written; check or copy it again"
        ) from error
    pictures = [stream for stream in container.streams.video if title(stream) != DEPTH]
    if not pictures:
        container.close()
        raise InputError(f"{path} holds no colour video, and no infrared; check that it is the right file")
    return container, min(pictures, key=lambda stream: title(stream) == INFRARED)


class VideoFile(Source):
    """Frames have the file's own times, unless `fps` overrules them."""

    def __init__(self, path: Path, fps: float | None = None) -> None:
        self._path, self._given_fps = path, fps
        self._damaged = 0
        self._container, self._stream = _open(path)
        try:
            self._check_format()
            self._decoder = Decoder(self._stream, path)
            self._tracks = SensorTracks(self._container, self._stream, path)
            self._stamped_fps = self._measure_rate()
            self.fps = fps or self._stamped_fps
            if self.fps is not None and not is_usable_fps(self.fps):
                raise InputError(
                    f"{path} has {self.fps:.3g} frames a second; record at {MIN_FPS:g} to {MAX_FPS:g}, "
                    "or give --fps if it is marked wrongly"
                )
            frames = self._frames()
            first = next(frames)
        except BaseException:
            self.close()
            raise
        self._rest = itertools.chain([first], frames)

    def __iter__(self) -> Iterator[Frame]:
        return self._rest

    def close(self) -> None:
        self._container.close()

    def _check_format(self) -> None:
        name = self._container.format.name
        if name in BARE_STREAMS and self._given_fps:
            return
        if name in BARE_STREAMS | NOT_VIDEO or name.endswith("_pipe"):
            raise InputError(
                f"{self._path} is not a video with timestamps (a still or a bare stream?); "
                "use MP4, MKV, AVI or MOV, or give a bare stream's rate with --fps"
            )

    def _pictures(self) -> Iterator[Picture]:
        """Each picture is held until the next, so that the depth and infrared stored after it have been read."""
        held: list[Picture] = []
        streams = [self._stream, *self._tracks.streams]
        for stream in self._container.streams:
            if stream not in streams:
                stream.discard = av.stream.Discard.all
        try:
            for packet in self._container.demux(*streams):
                if packet.is_corrupt:  # Half a picture would be filled in with old or grey blocks.
                    self._damaged += 1
                    continue
                try:
                    if packet.stream is self._stream:
                        ready, held = held, self._decoder.decode(packet)
                        yield from ready
                    else:
                        self._tracks.take(packet)
                except av.FFmpegError:
                    self._damaged += 1
        except av.FFmpegError:
            self._damaged += 1
        yield from held

    def _stamped_pictures(self) -> Iterator[tuple[float, Frame]]:
        """Each picture, with its time on the file's own clock."""
        name, time_base = self._container.format.name, self._stream.time_base
        for index, picture in enumerate(self._pictures()):
            # AVI has no presentation times. With B-frames FFmpeg guesses them wrongly, and the decode times are right.
            ticks = picture.dts if name == "avi" or picture.pts is None else picture.pts
            if name in BARE_STREAMS and self._given_fps:
                yield index / self._given_fps, picture.frame
            elif ticks is not None and time_base is not None:
                yield float(ticks * time_base), picture.frame

    def _frames(self) -> Iterator[Frame]:
        start_s, last_s, number, out_of_order = None, -1.0, -1, 0
        for file_s, frame in self._stamped_pictures():
            start_s = file_s if start_s is None else start_s
            t_s = round(file_s - start_s, 6)
            if t_s - last_s > MAX_GAP_S:
                raise InputError(f"{self._path} jumps by {t_s - last_s:.0f} s after {last_s:.1f} s; split it there")
            if t_s <= last_s:
                out_of_order += t_s < last_s
                continue
            # The file's own times still tell where frames were lost, even if their rate is wrong.
            number = max(number + 1, round(t_s * (self._stamped_fps or 0)))
            last_s = t_s
            t_s = round(number / self._given_fps, 6) if self._given_fps else t_s
            yield self._tracks.add_to(frame.at(t_s), file_s)
        if start_s is None:
            raise InputError(f"{self._path} has no frame that can be decoded; check or copy it again")
        if last_s < self._declared_s() - 0.5:
            log.warning("warning: %s is truncated: it ends at %.1f s of %.1f s", self._path, last_s, self._declared_s())
        elif self._damaged:
            log.warning("warning: %s is truncated or damaged: %d frames could not be read", self._path, self._damaged)
        if out_of_order:
            log.warning(
                "warning: %s has %d frames whose time goes backwards; they were left out", self._path, out_of_order
            )

    def _declared_s(self) -> float:
        stream = self._stream
        if self._container.format.name == "avi" and stream.time_base:  # FFmpeg shortens its duration to fit a cut file.
            return float(stream.frames * stream.time_base)
        if stream.duration and stream.time_base:
            return float(stream.duration * stream.time_base)
        start_s = (self._container.start_time or 0) / av.time_base
        return 0.0 if self._container.streams.audio else (self._container.duration or 0) / av.time_base - start_s

    def _measure_rate(self) -> float | None:
        """Go by the timestamps of the first seconds, since the declared rate is often wrong."""
        if self._container.format.name in BARE_STREAMS:
            return None
        container, stream = _open(self._path)
        with container:
            try:
                packets = itertools.islice(container.demux(stream), RATE_FROM_FRAMES)
                stamps = [packet.dts if packet.pts is None else packet.pts for packet in packets]
            except av.FFmpegError:
                return None  # Decoding will report it.
            ticks = np.array(sorted({stamp for stamp in stamps if stamp is not None}))
            return measured_fps(ticks * float(stream.time_base)) if len(ticks) > 1 and stream.time_base else None
