"""The DEPTH track of a Kinect recording, or of one made by `cotside record`."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from cotside.cameras.depth_mapping import EVERY_S, DepthMapping
from cotside.errors import InputError

log = logging.getLogger(__name__)

STALE_S = 0.25


def title(stream: av.VideoStream) -> str:
    return stream.metadata.get("title", "").upper()


class DepthTrack:
    def __init__(self, stream: av.VideoStream, mapping: Callable[[np.ndarray], np.ndarray] | None) -> None:
        self.stream, self._mapping = stream, mapping
        self._depth_mm: np.ndarray | None = None
        self._at_s = -math.inf

    @classmethod
    def find(cls, container: InputContainer, colour: av.VideoStream, path: Path) -> DepthTrack | None:
        """Depth with a calibration attached is mapped. Depth without one must be of the colour picture's shape."""
        stream = next((stream for stream in container.streams.video if title(stream) == "DEPTH"), None)
        if stream is None:
            return None
        attached: Any = next((s for s in container.streams if s.metadata.get("filename") == "calibration.json"), None)
        try:
            if stream.codec_context is None or stream.pix_fmt not in ("gray16be", "gray16le"):
                raise InputError("it is not 16-bit millimetres")
            if attached is not None:
                return cls(
                    stream, DepthMapping(attached.data, (stream.width, stream.height), (colour.width, colour.height))
                )
            if abs(stream.width / stream.height - colour.width / colour.height) > 0.02:
                raise InputError("it has no calibration.json")
        except InputError as error:
            log.warning("warning: the depth in %s is left out, as %s", path, error)
            return None
        return cls(stream, None)

    def take(self, packet: av.Packet) -> None:
        for picture in self.stream.decode(packet):
            if picture.time is None or (self._mapping and 0 <= picture.time - self._at_s < EVERY_S):
                continue
            plane, order = picture.planes[0], ">u2" if picture.format.name == "gray16be" else "<u2"
            raw_mm = np.frombuffer(memoryview(plane), order).reshape(picture.height, -1)[:, : picture.width]
            self._depth_mm, self._at_s = (
                self._mapping(raw_mm) if self._mapping else raw_mm.astype(np.uint16),
                picture.time,
            )

    def near(self, at_s: float) -> np.ndarray | None:
        return self._depth_mm if abs(at_s - self._at_s) < STALE_S else None
