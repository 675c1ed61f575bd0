"""Choosing between colour and infrared, and turning infrared into the grey picture that the later stages read."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import cv2
import numpy as np

from cotside.cameras.frame import Frame
from cotside.cameras.frozen import altered
from cotside.light.brightness import brightness, is_dark, is_monochrome
from cotside.numerics.quantiles import quantile
from cotside.reading import Light

# Grey levels of green. The gap between the two is wider than a cloud or a passing shadow makes.
DUSK_LEVEL, DAWN_LEVEL = 20.0, 36.0
LOOK_EVERY_S = 0.49
CHANGE_AFTER_S = 0.2  # A change must be seen again after this long, so that one spoilt frame changes nothing.
# Infrared from a sensor still works when the lights come on, so the way back can wait. Each time that the dark
# returns soon, the wait doubles: a torch or a dithering dusk then costs few gaps.
FIRST_DAWN_WAIT_S, LONGEST_DAWN_WAIT_S, SOON_S = 3.0, 96.0, 120.0
STAY_GREY_SLACK = 2.0  # A picture that is already taken for grey needs this much more colour to count as colour.
SATURATED = 65535
BRIGHT_QUANTILE, BRIGHT_LEVEL = 0.98, 180.0  # The gain leaves room for twice the light of the brighter parts.
AIM_ROWS = 48  # Enough of the picture to find that quantile in.
GAIN_DEADBAND = 0.25  # The gain rests while its logarithm is this near the aim.
GAIN_SLEW_PER_S = 0.005  # Otherwise it moves this slowly, which is far below the pulse's band.


class Feed(Enum):
    COLOUR = auto()
    NIGHT_MODE = auto()  # The colour picture is grey or tinted.
    SENSOR = auto()  # The frame's own infrared picture.


@dataclass(frozen=True)
class Lit:
    frame: Frame  # In infrared, its `colour` has three equal channels.
    light: Light
    changed: bool  # Whether the last frame came from another feed.


class Lighting:
    def __init__(self, frame: Frame) -> None:
        self._feed = self._wanted = _wanted_feed(frame, None)
        self._look_due_s = frame.t_s + LOOK_EVERY_S
        self._wanted_since_s, self._dawn_s, self._dawn_wait_s = frame.t_s, -math.inf, FIRST_DAWN_WAIT_S
        self._gain = _Gain()

    def select(self, frame: Frame) -> Lit:
        before = self._feed
        if self._feed is Feed.SENSOR and not frame.has_infrared:
            # One capture may come without its infrared. Its black colour picture must not reach the tracker.
            held = self._gain.held(frame)
            if held is not None:
                return Lit(held, "infrared", changed=False)
            self._feed = Feed.COLOUR
        elif frame.t_s >= self._look_due_s:
            self._look(frame)
        if self._feed is Feed.COLOUR:
            return Lit(frame, "colour", before is not Feed.COLOUR)
        if self._feed is Feed.SENSOR:
            return Lit(self._gain.encoded(frame), "infrared", before is not Feed.SENSOR)
        return Lit(_grey(frame), "infrared", before is not Feed.NIGHT_MODE)

    def _look(self, frame: Frame) -> None:
        t_s, wanted = frame.t_s, _wanted_feed(frame, self._feed)
        self._look_due_s = t_s + LOOK_EVERY_S
        if wanted is not self._wanted:
            self._wanted, self._wanted_since_s, self._look_due_s = wanted, t_s, t_s + CHANGE_AFTER_S
        wait_s = self._dawn_wait_s if self._feed is Feed.SENSOR else CHANGE_AFTER_S
        if wanted is self._feed or t_s < self._wanted_since_s + wait_s:
            return
        if self._feed is Feed.SENSOR:
            self._dawn_s = t_s
        if wanted is Feed.SENSOR:
            soon = t_s - self._dawn_s < SOON_S
            self._dawn_wait_s = min(2 * self._dawn_wait_s, LONGEST_DAWN_WAIT_S) if soon else FIRST_DAWN_WAIT_S
            self._gain = _Gain()
        self._feed = wanted


def prepare_infrared(frame: Frame) -> None:
    """Make a dim frame's infrared picture now. Like decoding, that is work for the thread that captures."""
    if frame.has_infrared and brightness(frame.colour) < DAWN_LEVEL:
        _ = frame.infrared


def _wanted_feed(frame: Frame, feed: Feed | None) -> Feed:
    too_dim = frame.has_infrared and brightness(frame.colour) < (DAWN_LEVEL if feed is Feed.SENSOR else DUSK_LEVEL)
    if too_dim and (feed is Feed.SENSOR or np.any(frame.infrared)):
        return Feed.SENSOR
    if is_dark(frame.colour):  # Black is neither grey nor coloured.
        return feed if feed is Feed.NIGHT_MODE else Feed.COLOUR
    slack = STAY_GREY_SLACK if feed is Feed.NIGHT_MODE else 1.0
    return Feed.NIGHT_MODE if is_monochrome(frame.colour, slack) else Feed.COLOUR


def _grey(frame: Frame) -> Frame:
    if frame.colour.shape[:2] == (1, 1):
        return replace(frame, colour=np.full_like(frame.colour, frame.colour.mean()), infrared=None)
    return _with_picture(frame, cv2.cvtColor(frame.colour, cv2.COLOR_RGB2GRAY))


def _with_picture(frame: Frame, grey: np.ndarray) -> Frame:
    return altered(frame, colour=cv2.cvtColor(grey, cv2.COLOR_GRAY2RGB), infrared=None)


class _Gain:
    """Takes linear infrared to grey levels by its square root, as a camera's gamma would."""

    def __init__(self) -> None:
        self._log_gain: float | None = None
        self._aim = self._aim_due_s = -math.inf
        self._last: Frame | None = None

    def encoded(self, frame: Frame) -> Frame:
        infrared, (height, width) = frame.infrared, frame.colour.shape[:2]
        assert infrared is not None
        if frame.t_s >= self._aim_due_s:
            stride = max(1, min(infrared.shape) // AIM_ROWS)
            sparse = infrared[::stride, ::stride].ravel()
            lit = sparse[(sparse > 0) & (sparse < SATURATED)]
            bright = quantile(lit, BRIGHT_QUANTILE) if len(lit) else SATURATED
            self._aim, self._aim_due_s = math.log(BRIGHT_LEVEL / math.sqrt(bright)), frame.t_s + 1
        if self._log_gain is None or self._last is None:
            self._log_gain = self._aim
        elif abs(error := self._aim - self._log_gain) > GAIN_DEADBAND:
            self._log_gain += math.copysign(GAIN_SLEW_PER_S * (frame.t_s - self._last.t_s), error)
        linear = infrared
        if linear.shape != (height, width):
            how = cv2.INTER_AREA if linear.shape[0] > height else cv2.INTER_LINEAR
            linear = cv2.resize(linear.astype(np.float32), (width, height), interpolation=how)
        grey = cv2.convertScaleAbs(np.sqrt(linear, dtype=np.float32), alpha=math.exp(self._log_gain))
        self._last = _with_picture(frame, grey)
        return self._last

    def held(self, frame: Frame) -> Frame | None:
        """The last picture again, while it is fresh."""
        if self._last is None or frame.t_s - self._last.t_s > CHANGE_AFTER_S:
            return None
        return replace(frame, colour=self._last.colour)
