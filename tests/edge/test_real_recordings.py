import json
from dataclasses import replace

import cv2
import pytest

from cotside import open_source
from support import rates, read


def turned(frame, angle_deg):
    height, width = frame.colour.shape[:2]
    return replace(
        frame,
        colour=cv2.warpAffine(
            frame.colour, cv2.getRotationMatrix2D((width / 2, height / 2), angle_deg, 1), (width, height)
        ),
    )


@pytest.mark.parametrize("angle_deg", [0, 37, 90, 180])
@pytest.mark.parametrize(("name", "bpm"), [("adult-a", 76), ("adult-b", 53)])
def test_real_faces_at_any_rotation(data, name, bpm, angle_deg):
    with open_source(data / "videos" / f"{name}.mp4") as source:
        readings = read(turned(frame, angle_deg) for frame in source)
    assert rates(readings[:10])
    assert (readings[-1].hr_region, readings[-1].hr_bpm) == ("face", pytest.approx(bpm, abs=3))


@pytest.mark.parametrize(
    ("pattern", "coverage", "mae_bpm", "ec13"), [("adult-ubfc.csv", 0.85, 1.2, 1), ("macaque-?.csv", 0.6, 5, 0.97)]
)
def test_real_traces(cli, data, pattern, coverage, mae_bpm, ec13):
    figures = json.loads(cli("eval", *(data / "traces").glob(pattern), "--format", "json").out)["methods"]["fused"]
    assert figures["coverage"] >= coverage
    assert figures["mae_bpm"] <= mae_bpm
    assert figures["within_ec13"] >= ec13
