"""A single picture from a file."""

from __future__ import annotations

from pathlib import Path

import cv2
import numpy as np

from cotside.cameras.frame import Frame, reduced
from cotside.errors import InputError
from cotside.files.text import require_file

LIMIT_MB = 200


def read_still(path: Path) -> Frame:
    """In colour, and turned upright by its EXIF tag, as a viewer shows it."""
    return reduced(0.0, cv2.cvtColor(_decode(path, cv2.IMREAD_COLOR), cv2.COLOR_BGR2RGB))


def read_frame(path: Path) -> Frame:
    """Like `read_still`, but 16-bit grey is infrared and keeps all its bits."""
    picture = _decode(path, cv2.IMREAD_ANYCOLOR | cv2.IMREAD_ANYDEPTH)
    if picture.dtype == np.uint16 and picture.ndim == 2:
        return reduced(0.0, picture)
    if picture.dtype != np.uint8:
        return read_still(path)
    return reduced(0.0, cv2.cvtColor(picture, cv2.COLOR_GRAY2RGB if picture.ndim == 2 else cv2.COLOR_BGR2RGB))


def _decode(path: Path, flags: int) -> np.ndarray:
    if require_file(path) > LIMIT_MB << 20:
        raise InputError(f"{path} is over the limit of {LIMIT_MB} MB for a picture; check that it is the right file")
    try:
        picture = cv2.imdecode(np.fromfile(path, np.uint8), flags)
    except cv2.error:
        picture = None
    if picture is None:
        raise InputError(f"{path} is not a picture that can be read; use JPEG or PNG")
    return picture
