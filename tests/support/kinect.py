"""A double for a live Kinect: a phantom scene, seen through the exposure, gain and white balance that are set."""

from types import SimpleNamespace

import cv2
import numpy as np

from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.kinect import CALIBRATION
from cotside_calibration.phantom.video import Phantom


class K4AException(Exception):
    pass


class K4ATimeoutException(K4AException):
    pass


def library(events=(), light=1.0, has_opengl=True, face_height=0.3):
    """`events` are raised by the first calls for a capture; None stands for a good one.

    Returns a stand-in for pyk4a.
    """
    events, devices = list(events), []
    scene = next(
        iter(Phantom(Clip(seed=21, seconds=1, width=320, height=180, melanin=0.2, face_height=face_height)))
    ).colour

    class PyK4A:
        calibration_raw = CALIBRATION

        def __init__(self, config):
            vars(self).update(config=config, opened=False, is_running=False, written={}, count=0)
            devices.append(self)

        def __setattr__(self, name, value):
            (vars(self) if name in vars(self) else self.written)[name] = value

        def start(self):
            if any(device.opened for device in devices):
                raise K4AException
            self.opened = True
            if self.config.depth_mode and not has_opengl:
                raise K4AException
            self.is_running = True

        def stop(self):
            raise K4AException  # As after an unplug.

        def close(self):
            self.opened = False

        def get_capture(self, timeout):
            assert timeout > 0
            if events and (event := events.pop(0)):
                raise event
            self.count += 1
            exposure = (
                light * self.written["exposure"] / 20000 * (1 + self.written["gain"] / 64)
                if "exposure" in self.written
                else 1
            )
            warmth = (self.written.get("whitebalance", 4000) / 4000) ** 0.5
            colour = np.clip(scene * np.array([warmth, 1, 1 / warmth]) * exposure ** (1 / 2.2), 0, 255).astype(np.uint8)
            depth = np.full((576, 640), 700, np.uint16) if self.config.depth_mode else None
            return SimpleNamespace(
                color=cv2.cvtColor(colour, cv2.COLOR_RGB2YUV_YUY2),
                depth=depth,
                color_timestamp_usec=7e5 + 33333 * self.count,
            )

    return SimpleNamespace(
        PyK4A=PyK4A,
        Config=SimpleNamespace,
        K4AException=K4AException,
        K4ATimeoutException=K4ATimeoutException,
        devices=devices,
        DepthMode=SimpleNamespace(OFF=0, NFOV_UNBINNED=2),
        ColorResolution=SimpleNamespace(RES_720P=1),
        ImageFormat=SimpleNamespace(COLOR_YUY2=2),
        FPS=SimpleNamespace(FPS_30=2),
    )
