"""Real photographs, changed as a camera might change them."""

import cv2
import numpy as np

from cotside.cameras.frame import reduced
from cotside.numerics.boxes import Box
from cotside_calibration.phantom.photos import read_photo
from cotside_training.data.yolo import read_label

FOUND_IOU = 0.3  # The labels are another detector's, whose boxes on a profile are loose in size and angle.


def asleep(data):
    """Each photograph of `cots/asleep`, with its face."""
    for path in sorted(data.glob("cots/asleep/*.jpg")):
        picture = read_photo(path)
        yield picture, read_label(path.with_suffix(".txt"), {0: "face"}).boxes(*picture.shape[1::-1])[0]


def grey(picture):
    return cv2.cvtColor(cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY), cv2.COLOR_GRAY2RGB)


def placed(picture, face, face_width, size, turn_deg=0.0, border=cv2.BORDER_REPLICATE):
    """The frame that a source makes of `picture`, scaled and turned into the middle of `size`, and the face in it."""
    scale = face_width / face.w
    picture = cv2.resize(picture, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    height, width = picture.shape[:2]
    where = Box(size[0] / 2, size[1] / 2, width, height, turn_deg)
    mean = np.mean(picture, (0, 1)).tolist()
    frame = reduced(
        0.0, cv2.warpAffine(picture, where.matrix(width, height), size, borderMode=border, borderValue=mean)
    )
    return frame, where.place(Box(width / 2, height / 2, width, height).relative(face.scaled(scale))).scaled(
        frame.scale
    )
