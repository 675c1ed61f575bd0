import json
from dataclasses import replace

import cv2
import numpy as np
import pytest

from cotside import Frame, open_source
from cotside_calibration.evaluation.references import from_samples, true_rate
from support import rates, read


def turned(frame, angle_deg):
    height, width = frame.colour.shape[:2]
    return replace(
        frame,
        colour=cv2.warpAffine(
            frame.colour, cv2.getRotationMatrix2D((width / 2, height / 2), angle_deg, 1), (width, height)
        ),
    )


@pytest.mark.slow
@pytest.mark.parametrize("angle_deg", [0, 37, 90, 180])
@pytest.mark.parametrize(("name", "bpm"), [("adult-a", 76), ("adult-b", 53)])
def test_real_faces_at_any_rotation(data, name, bpm, angle_deg):
    with open_source(data / "videos" / f"{name}.mp4") as source:
        readings = read(turned(frame, angle_deg) for frame in source)
    assert rates(readings[:10])
    assert (readings[-1].hr_region, readings[-1].hr_bpm) == ("face", pytest.approx(bpm, abs=3))


@pytest.mark.parametrize(("angle_deg", "fewest", "strays"), [(0, 1, 0), (90, 1, 0), (37, 1, 1), (180, 0, 1)])
def test_a_weak_pulse_in_a_face_that_fills_the_picture(data, angle_deg, fewest, strays):
    """There is no reference: 60 bpm is what POS and green give.

    This pulse is at the edge of what can be read. With some libraries and processors, two of the angles show one
    reading of 66, and one shows none at all. docs/accuracy.md lists that as a weakness, and it must get no worse.
    """
    with open_source(data / "videos" / "adult-c.mp4") as source:
        off_bpm = [abs(rate - 60) for rate in rates(read(turned(frame, angle_deg) for frame in source))]
    assert len(off_bpm) >= fewest
    assert sum(off > 5 for off in off_bpm) <= strays
    assert max(off_bpm, default=0) < 7
    assert all(off <= 3 for off in off_bpm[-1:])


def test_a_clean_pulse_that_rises_slowly_is_not_doubled(data):
    with open_source(data / "traces" / "made-70bpm.csv") as source:
        assert rates(read(source)[9:]) == pytest.approx([70] * 15, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "coverage", "mae_bpm", "within", "share"),
    [
        ("traces/adult-ubfc.csv", 0.95, 1.2, "within_ec13", 1),
        ("traces/adult-vicar.csv", 0.65, 2, "within_5_bpm", 0.94),
        ("traces/macaque-?.csv", 0.75, 5, "within_ec13", 0.98),
    ],
)
def test_real_traces(cli, data, pattern, coverage, mae_bpm, within, share):
    """The macaques were trained on, so they only guard against regressions. `benchmarks.subjects` leaves them out."""
    figures = json.loads(cli("eval", *data.glob(pattern), "--format", "json").out)["methods"]["fused"]
    assert figures["coverage"] >= coverage
    assert figures["mae_bpm"] <= mae_bpm
    assert figures[within] >= share


def test_real_skin_in_infrared_agrees_with_its_green_channel(data):
    rows = np.loadtxt(data / "infrared" / "icu-21.csv", delimiter=",", skiprows=1, max_rows=2400)
    reference = from_samples("ppg", rows[:, 0], rows[:, 2], "green")
    readings = read(Frame(t_s, np.full((1, 1, 3), level)) for t_s, _, _, level in rows)[10:]
    errors = [abs(r.hr_bpm - true_rate(reference, r.t_s)) for r in readings if r.hr_bpm]
    assert {reading.light for reading in readings} == {"infrared"}
    assert len(errors) >= 0.8 * len(readings)
    assert max(errors) <= 5
