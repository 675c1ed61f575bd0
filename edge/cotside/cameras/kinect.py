"""The Azure Kinect, through pyk4a. The Orbbec Femto Bolt works through its drop-in libk4a."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from typing import Any

import cv2
import numpy as np

from cotside.cameras.controls import Camera, Controls
from cotside.cameras.depth_mapping import EVERY_S, DepthMapping
from cotside.cameras.frame import CameraLostError, Frame, reduced
from cotside.errors import CotsideError, InputError

log = logging.getLogger(__name__)

TIMEOUT_MS = 1000
TIMEOUTS_TO_GIVE_UP = 3
NO_DEPTH = "depth cannot start, so colour alone is used; it needs OpenGL 4.4 and a display (see docs/cameras.md)"


def _library() -> Any:
    try:
        return import_module("pyk4a")
    except ModuleNotFoundError as error:
        if error.name == "pyk4a":
            raise
        raise CotsideError(f"pyk4a does not load ({error}); install cotside[kinect] again") from error
    except ImportError as error:
        raise CotsideError(f"pyk4a does not load ({error}); it needs the camera's SDK, and NumPy 1") from error


def rgb(picture: np.ndarray) -> np.ndarray | None:
    """Any of the SDK's colour formats, which their shapes tell apart. None for a damaged JPEG."""
    if picture.ndim == 1:
        decoded = cv2.imdecode(picture, cv2.IMREAD_COLOR)
        return None if decoded is None else cv2.cvtColor(decoded, cv2.COLOR_BGR2RGB)
    channels = 1 if picture.ndim == 2 else picture.shape[2]
    return cv2.cvtColor(
        picture, {1: cv2.COLOR_YUV2RGB_NV12, 2: cv2.COLOR_YUV2RGB_YUY2, 4: cv2.COLOR_BGRA2RGB}[channels]
    )


class Kinect(Camera):
    def __init__(self, controls: Controls, exposure_unit_us: int = 1) -> None:
        self._k4a, self._exposure_unit_us = _library(), exposure_unit_us
        self._notes: dict[str, str] = {}
        self._mapping: DepthMapping | None = None
        try:
            self._device = self._start(self._k4a.DepthMode.NFOV_UNBINNED)
            self._notes["depth"] = "on"
        except self._k4a.K4AException:
            try:
                self._device = self._start(self._k4a.DepthMode.OFF)
            except self._k4a.K4AException:  # Its message is empty.
                raise CameraLostError(
                    "cannot open the Kinect; check its power, its USB 3 cable and the udev rules"
                ) from None
            self._without_depth(NO_DEPTH)
        if refused := self.apply(controls):
            log.warning("warning: the Kinect would not take its %s", ", ".join(refused))
            self._notes["unlocked"] = ", ".join(refused)

    @property
    def notes(self) -> dict[str, str]:
        return dict(self._notes)

    def apply(self, controls: Controls) -> list[str]:
        exposure = controls.exposure_us and max(1, round(controls.exposure_us / self._exposure_unit_us))
        # Mains first, since it sets the steps that exposure is rounded to. A value alone turns automatic mode off.
        wanted = [
            ("mains_hz", "powerline_frequency", 1 if controls.mains_hz == 50 else 2),
            ("exposure_us", "exposure", exposure) if exposure else ("exposure_us", "exposure_mode_auto", True),
            ("gain", "gain", controls.gain),
            ("white_balance_k", "whitebalance", round(controls.white_balance_k, -1))
            if controls.white_balance_k
            else ("white_balance_k", "whitebalance_mode_auto", True),
        ]
        refused = []
        for name, setting, value in wanted:
            try:
                if value is not None:
                    setattr(self._device, setting, value)
            except self._k4a.K4AException:
                refused.append(name)
        return refused

    def __iter__(self) -> Iterator[Frame]:
        depth_mm, mapped_s, timeouts = None, -math.inf, 0
        while timeouts < TIMEOUTS_TO_GIVE_UP:
            try:
                capture = self._device.get_capture(TIMEOUT_MS)
            except self._k4a.K4ATimeoutException:
                timeouts += 1
                continue
            except self._k4a.K4AException:  # Any error but a timeout ends the stream.
                raise CameraLostError("the Kinect stopped; check its power and USB cable") from None
            timeouts, colour = 0, None if capture.color is None else rgb(capture.color)
            if colour is None:
                continue
            t_s = capture.color_timestamp_usec / 1e6
            if not 0 <= t_s - mapped_s < EVERY_S:
                depth_mm, mapped_s = self._mapped(capture.depth, colour), t_s
            yield replace(reduced(t_s, colour), depth_mm=depth_mm)
        raise CameraLostError(
            f"the Kinect sent nothing for {TIMEOUTS_TO_GIVE_UP * TIMEOUT_MS // 1000} s; it may need its power cycled"
        )

    def close(self) -> None:
        self._release(self._device)

    def _start(self, depth_mode: Any) -> Any:
        k4a = self._k4a
        # 720p is the one size that comes uncompressed; the SDK's default, BGRA, is decoded MJPEG.
        config = k4a.Config(
            color_resolution=k4a.ColorResolution.RES_720P,
            color_format=k4a.ImageFormat.COLOR_YUY2,
            depth_mode=depth_mode,
            camera_fps=k4a.FPS.FPS_30,
            synchronized_images_only=depth_mode != k4a.DepthMode.OFF,
            disable_streaming_indicator=True,  # No light in an infant's eyes.
        )
        device = k4a.PyK4A(config)
        try:
            device.start()
        except k4a.K4AException:
            self._release(device)
            raise
        return device

    def _release(self, device: Any) -> None:
        """After an unplug `stop` can fail half-way, and an open handle would block the next start."""
        with suppress(self._k4a.K4AException):
            if device.is_running:
                device.stop()
        device.is_running = False
        with suppress(self._k4a.K4AException):
            if device.opened:
                device.close()

    def _mapped(self, raw_mm: np.ndarray | None, colour: np.ndarray) -> np.ndarray | None:
        if raw_mm is None or self._notes["depth"] != "on":
            return None
        if self._mapping is None:
            try:
                self._mapping = DepthMapping(self._device.calibration_raw, raw_mm.shape[::-1], colour.shape[1::-1])
            except (InputError, self._k4a.K4AException) as error:
                self._without_depth(f"depth is left out, as {error or 'the calibration cannot be fetched'}")
                return None
        return self._mapping(raw_mm)

    def _without_depth(self, why: str) -> None:
        log.warning("warning: %s", why)
        self._notes["depth"] = why
