"""A folder of pictures, one for each frame."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from statistics import median_low

import numpy as np

from cotside.cameras.frame import MAX_GAP_S, Frame, Source
from cotside.cameras.frame_rate import is_usable_fps, measured_fps
from cotside.cameras.still import read_frame
from cotside.errors import InputError

log = logging.getLogger(__name__)

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
SERIES_SHARE = 0.9  # Of the pictures, which must be named alike. The rest are strays, such as a thumbnail.
UNIX_TIMES_S = (10**9, 4 * 10**9)  # From 2001 to 2096.
WHOLE_NUMBER, DECIMAL_NUMBER = re.compile(r"[0-9]+"), re.compile(r"[0-9]+(?:\.[0-9]+)?")


class FrameFolder(Source):
    """The frames' times come from `fps` if it is given, and otherwise from timestamps in their names."""

    def __init__(self, path: Path, fps: float | None = None) -> None:
        self._folder, names = _find_series(path)
        stamped = _by_timestamp(names)
        self._names = stamped[0] if stamped else sorted(names, key=_whole_numbers)
        if fps is not None:
            self._t_s = _frame_numbers(self._names, path) / fps
        elif stamped:
            self._t_s = stamped[1]
        else:
            raise InputError(
                f"{path} is a folder of frames with no timestamps in their names; give their rate with --fps"
            )
        if (gaps_s := np.diff(self._t_s)).max() > MAX_GAP_S:
            raise InputError(
                f"{path} jumps by {gaps_s.max():.0f} s after {self._names[gaps_s.argmax()]}; split it there"
            )
        self.fps = fps or measured_fps(self._t_s)

    def __iter__(self) -> Iterator[Frame]:
        unread, first_error = 0, None
        for name, t_s in zip(self._names, self._t_s, strict=True):
            try:
                frame = read_frame(self._folder / name)
            except InputError as error:
                unread, first_error = unread + 1, first_error or error
            else:
                yield frame.at(round(float(t_s), 6))
        if first_error and unread == len(self._names):
            raise first_error
        if first_error:
            log.warning("warning: %d frames could not be read, and were left out. The first: %s", unread, first_error)


def _pictures(folder: Path) -> list[str]:
    """Names that begin with a dot are not frames: macOS leaves one beside each file that it copies."""
    return [
        path.name
        for path in folder.iterdir()
        if path.suffix.lower() in PICTURE_SUFFIXES and not path.name.startswith(".")
    ]


def _find_series(folder: Path) -> tuple[Path, list[str]]:
    """The folder that holds the frames, and their names. The PURE data set keeps them one folder down."""
    try:
        names = _pictures(folder)
        inner = [] if len(names) > 1 else [path for path in folder.iterdir() if path.is_dir() and _pictures(path)]
        if len(inner) == 1:
            folder, names = inner[0], _pictures(inner[0])
    except OSError as error:
        raise InputError(f"{folder} cannot be read ({error.strerror}); check its permissions") from error
    if len(inner) > 1:
        raise InputError(f"{folder} holds {len(inner)} folders of pictures; name one of them, such as {min(inner)}")
    if len(names) < 2:
        raise InputError(f"{folder} is not a file, nor a folder of frames such as PNG or JPEG; check the path")
    alike = defaultdict(list)
    for name in sorted(names):
        alike[WHOLE_NUMBER.sub("0", name.casefold())].append(name)
    series, *others = sorted(alike.values(), key=len, reverse=True)
    if len(series) < SERIES_SHARE * len(names):
        raise InputError(
            f"{folder} holds more than one series of pictures, such as {series[0]} and {others[0][0]}; "
            "number the frames alike, in a folder of their own"
        )
    if others:
        log.warning(
            "warning: pictures in %s that are named unlike the frames, such as %s, are left out", folder, others[0][0]
        )
    return folder, series


def _whole_numbers(name: str) -> list[int]:
    """Sorting by these puts frame2 before frame10."""
    return [int(digits) for digits in WHOLE_NUMBER.findall(name)]


def _frame_numbers(names: Sequence[str], path: Path) -> np.ndarray:
    """Each frame's place in time. Where the names count up in ones, a missing number is a lost frame."""
    varying = [column for column in zip(*map(_whole_numbers, names), strict=True) if len(set(column)) > 1]
    if len(varying) == 1:
        steps = [later - earlier for earlier, later in pairwise(varying[0])]
        if 0 in steps:
            twins = names[steps.index(0) :]
            raise InputError(f"{path} has two frames of one number, {twins[0]} and {twins[1]}; remove one")
        if median_low(steps) == 1:
            if missing := sum(steps) - len(steps):
                log.warning("warning: %d numbers are missing among the frames in %s, and count as gaps", missing, path)
            return np.cumsum([0, *steps], dtype=float)
    return np.arange(len(names), dtype=float)


def _by_timestamp(names: Sequence[str]) -> tuple[list[str], np.ndarray] | None:
    """The names in order of time, and their seconds since the first, if one of their numbers is a clock's."""
    rows = sorted(([Decimal(number) for number in DECIMAL_NUMBER.findall(name)], name) for name in names)
    for stamps in zip(*(numbers for numbers, _ in rows), strict=True):
        for per_second in _possible_units(stamps):
            t_s = np.array([float((stamp - stamps[0]) / per_second) for stamp in stamps])
            if (np.diff(t_s) > 0).all() and is_usable_fps(measured_fps(t_s)):
                return [name for _, name in rows], t_s
    return None


def _possible_units(stamps: Sequence[Decimal]) -> list[int]:
    """The ticks in a second that rising `stamps` may count. A counter or a written date must never pass for a clock."""
    first, last = stamps[0], stamps[-1]
    units = [10**6, 10**9]  # No counter takes such long steps.
    if first >= UNIX_TIMES_S[0] * 1000:  # Smaller milliseconds could be the numbers of every tenth frame.
        units.append(1000)
    if int(last) > int(first):  # Otherwise the point is only a separator, as in clip1.01 to clip1.99.
        units.append(1)
    return [unit for unit in units if last / unit < UNIX_TIMES_S[1]]
