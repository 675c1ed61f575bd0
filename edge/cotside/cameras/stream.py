"""RTSP cameras."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from urllib.parse import urlsplit

import av

from cotside.cameras.containers import open_url
from cotside.cameras.decode import Decoder
from cotside.cameras.frame import CameraLostError, Frame, Source
from cotside.errors import InputError

OPEN_TIMEOUT_S = 8.0
READ_TIMEOUT_S = 3.0


class Stream(Source):
    """Frames carry the camera's RTP time, so the network's jitter does not reach the pulse."""

    live = True

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            # Messages name the host alone: a password may sit in the user part, the path or the query.
            self._name = f"{parts.scheme}://{parts.hostname}" + (f":{parts.port}" if parts.port else "")
        except ValueError:
            raise InputError("the camera URL is malformed; write it as rtsp://host:port/path") from None
        if parts.scheme not in ("rtsp", "rtsps") or not parts.hostname:
            raise InputError(
                f"the camera URL ({parts.scheme}://...) is not RTSP with a host; write it as rtsp://host:port/path"
            )
        # TCP, because a lost UDP packet smears the picture until the next key frame.
        options = {"rtsp_transport": "tcp", "analyzeduration": "500000", "allowed_media_types": "video"}
        try:
            self._container = open_url(url, options, (OPEN_TIMEOUT_S, READ_TIMEOUT_S))
        except av.FFmpegError as error:
            raise CameraLostError(
                f"cannot reach the camera at {self._name} ({_cause(error)}); check its address and login"
            ) from None
        if not self._container.streams.video:
            self.close()
            raise CameraLostError(f"{self._name} sends no video; check the stream's path")

    def __iter__(self) -> Iterator[Frame]:
        stream = self._container.streams.video[0]
        decoder = Decoder(stream, self._name)
        try:
            for packet in self._container.demux(stream):
                try:
                    pictures = decoder.decode(packet)
                except av.InvalidDataError:  # Joined between key frames.
                    continue
                for picture in pictures:
                    if picture.pts is not None and stream.time_base is not None:
                        yield replace(picture.frame, t_s=float(picture.pts * stream.time_base))
        except av.FFmpegError as error:
            raise CameraLostError(f"the camera at {self._name} stopped ({_cause(error)})") from None
        raise CameraLostError(f"the camera at {self._name} ended its stream")

    def close(self) -> None:
        self._container.close()


def _cause(error: av.FFmpegError) -> str:
    return "no answer in time" if isinstance(error, av.ExitError) else str(error.strerror)
