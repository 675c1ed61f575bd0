"""Phantom frames as an Azure Kinect would record them: raw depth and infrared in the depth camera's geometry."""

from __future__ import annotations

import json
import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import av
import cv2
import numpy as np
from av.container import OutputContainer

from cotside.cameras.depth_mapping import DepthMapping
from cotside.cameras.depth_streams import DEPTH, INFRARED
from cotside.cameras.frame import Frame
from cotside.cameras.writer import PIXELS, add_track, put
from cotside_calibration.phantom.stills import sensed_depth

DEPTH_SIZE = (640, 576)
TYPICAL_MM = 750.0


def _camera(purpose: str, parameters: list[float], tilt_deg: float, shift_m: list[float]) -> dict[str, object]:
    rotation = cv2.Rodrigues(np.radians([tilt_deg, 0, 0]))[0].ravel().tolist()
    return {
        "Purpose": f"CALIBRATION_CameraPurpose{purpose}",
        "Intrinsics": {"ModelParameters": parameters + [0] * (14 - len(parameters))},
        "Rt": {"Rotation": rotation, "Translation": shift_m},
    }


# An idealized device: the colour camera is 32 mm to one side, and the depth camera looks down by 6 degrees.
CALIBRATION = json.dumps({"CalibrationInformation": {"Cameras": [
    _camera("Depth", [0.5, 0.5, 0.49, 0.49, 0, 0, 0, 0.3], 0, [0, 0, 0]),
    _camera("PhotoVideo", [0.5, 0.5, 0.48, 0.64, 0.08], -6, [-0.032, 0, 0]),
]}})  # fmt: skip


@contextmanager
def open_recording_to_write(path: Path) -> Iterator[OutputContainer]:
    """FFmpeg reads the Kinect's tag for raw 16-bit tracks but will not write it, so it is filled in afterwards."""
    options = {"allow_raw_vfw": "1", "write_crc32": "0"}
    with av.open(f"file:{path}", "w", format="matroska", container_options=options) as container:
        yield container
    with path.open("r+b") as file:
        for header in re.finditer(re.escape(struct.pack("<2i", 40, DEPTH_SIZE[0])), file.read(4096)):
            file.seek(header.start() + 8)
            # A bitmap header's height, planes, bits and tag.
            file.write(struct.pack("<i2h4s", DEPTH_SIZE[1], 1, 16, b"b16g"))


def write_kinect_recording(
    path: Path, frames: Iterable[Frame], noise_mm: float = 1.5, invalid: float = 0.03, calibration: str = CALIBRATION
) -> None:
    """`frames` should have clean depth, since the sensor's noise and holes are added here.

    Infrared, if the first frame has it, is only resampled: it should have its noise already.
    """
    rng = np.random.default_rng(0)
    with open_recording_to_write(path) as container:
        for index, frame in enumerate(frames):
            assert frame.depth_mm is not None
            if index == 0:
                colour = add_track(container, "COLOR", "mjpeg", PIXELS["mjpeg"], frame.colour.shape)
                depth, *infrared = (
                    add_track(container, name, "rawvideo", "gray16be", DEPTH_SIZE[::-1])
                    for name in ([DEPTH, INFRARED] if frame.has_infrared else [DEPTH])
                )
                container.add_attachment("calibration.json", "application/octet-stream", calibration.encode())
                u, v, z_ratio = _sight_lines(
                    DepthMapping(calibration, DEPTH_SIZE, (colour.width, colour.height)), frame.depth_mm
                )
            raw_mm = cv2.remap(frame.depth_mm, u, v, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE) * z_ratio
            t_s = frame.t_s + 0.4  # A Kinect's clock does not start at 0.
            put(container, colour, frame.colour, t_s)
            put(container, depth, sensed_depth(rng, raw_mm, noise_mm, invalid), t_s)
            if infrared and frame.infrared is not None:
                levels = cv2.resize(frame.infrared, (colour.width, colour.height))
                put(container, infrared[0], cv2.remap(levels, u, v, cv2.INTER_LINEAR) * (z_ratio > 0), t_s)
        for stream in (colour, depth, *infrared):
            container.mux(stream.encode())


def _sight_lines(mapping: DepthMapping, depth_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each depth pixel: the colour pixel that it sees, and its own depth against that pixel's."""
    rows, columns = np.indices(DEPTH_SIZE[::-1])
    rays, raw_mm = mapping.rays(columns.ravel(), rows.ravel()), np.full(rows.size, TYPICAL_MM, np.float32)
    in_circle = np.isfinite(rays[2]).reshape(rows.shape)
    for _ in range(3):
        u, v, z = (
            np.nan_to_num(part, nan=1).astype(np.float32).reshape(rows.shape)
            for part in mapping.to_colour(rays, raw_mm)
        )
        ratio = in_circle * raw_mm.reshape(rows.shape) / z
        raw_mm = (cv2.remap(depth_mm, u, v, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE) * ratio).ravel()
    return u, v, ratio
