"""A single picture from a file."""

from __future__ import annotations

from pathlib import Path

import cv2
import numpy as np

from cotside.cameras.frame import Frame, reduced
from cotside.errors import InputError
from cotside.text import require_file

LIMIT_MB = 200


def read_still(path: Path) -> Frame:
    """Turned upright by its EXIF tag, as a viewer shows it."""
    if require_file(path) > LIMIT_MB << 20:
        raise InputError(f"{path} is over the limit of {LIMIT_MB} MB for a picture; check that it is the right file")
    try:
        picture = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR)
    except cv2.error:
        picture = None
    if picture is None:
        raise InputError(f"{path} is not a picture that can be read; use JPEG or PNG")
    return reduced(0.0, cv2.cvtColor(picture, cv2.COLOR_BGR2RGB))
