import json
from dataclasses import replace
from importlib.resources import files

import jsonschema
import numpy as np
import pytest

from cotside import Frame, Monitor
from cotside.engines.bundle import Models
from cotside.errors import InputError
from cotside.pipeline import Pipeline
from cotside.timing.pacing import Pacing, Shed
from cotside_calibration.evaluation.phantom_sets import CONDITIONS, PULSELESS, pulseless
from cotside_calibration.phantom.clips import Clip, Visitor
from cotside_calibration.phantom.conditions import Light
from cotside_calibration.phantom.photos import Photos
from cotside_calibration.phantom.physiology import Fall
from cotside_calibration.phantom.video import Phantom
from support import errors, models, rates, read, read_clip, trace_rows


def test_a_toy_that_rocks_with_a_pulseless_face_is_not_read_in_its_place(data):
    """The cot also sways, so the toy's fixed box loses sight of its own rocking."""
    (case,) = (case for case in pulseless(Photos(data, "test")) if case.name == "pulseless 59")
    assert rates(read(case.open())) == []


@pytest.mark.slow
@pytest.mark.parametrize("bpm", [35, 70, 140, 175, 205, 245])
def test_the_whole_range_reads_within_2_bpm(bpm):
    readings, truth = read_clip(seed=300 + bpm, seconds=12, hr_bpm=bpm, rr_bpm=min(45, bpm / 4))
    assert all(reading.status == "ok" for reading in readings[9:])
    assert errors(readings, truth).max() <= 2


@pytest.mark.slow
@pytest.mark.parametrize(("number", "name"), list(enumerate(CONDITIONS)))
def test_hard_conditions_read_within_3_bpm_most_of_the_time(number, name):
    readings, truth = read_clip(seed=400 + number, seconds=17, **CONDITIONS[name])
    assert len(rates(readings[10:])) >= 0.7 * len(readings[10:])
    assert errors(readings, truth).max() <= 3
    regions = {reading.hr_region for reading in readings if reading.hr_bpm}
    assert regions == {"skin" if name == "only a limb" else "face"}


@pytest.mark.slow
@pytest.mark.parametrize(("number", "name"), list(enumerate(PULSELESS)))
def test_no_pulse_no_rate(number, name):
    readings, _ = read_clip(seed=500 + number, seconds=30, width=224, height=168, **PULSELESS[name])
    assert len(readings) == 30
    assert rates(readings) == []


def test_a_pulse_is_read_beside_a_blinking_green_light():
    readings, truth = read_clip(seed=2, seconds=14, light=PULSELESS["blinking green light"]["light"])
    assert len(rates(readings)) >= 4
    assert errors(readings, truth).max() <= 3


def test_a_fall_is_shown_within_8_s_and_nothing_false_on_the_way():
    readings, _ = read_clip(seed=3, seconds=19, hr_bpm=150, fall=Fall(at_s=11, to_bpm=70))
    assert readings[-1].hr_bpm == pytest.approx(70, abs=3)
    assert all(rate < 80 for rate in rates(readings[16:]))


def test_the_box_and_the_rate_leave_with_the_patient():
    readings, _ = read_clip(seed=4, seconds=13, leaves_s=9)
    assert readings[7].status == "ok"
    assert [reading.status for reading in readings[10:]] == ["no_patient"] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"visitor": Visitor("hand", 8)}, {"visitor": Visitor("face", 5), "cover": "face", "cover_from_s": 9}]
)
def test_a_carer_does_not_take_over(changes):
    readings, truth = read_clip(seed=5, seconds=24, face_height=0.25, melanin=0.3, **changes)
    assert readings[7].status == "ok"
    assert errors(readings, truth).max() <= 5


def test_a_picture_of_a_face_does_not_hide_the_patients_limb():
    patient = Phantom(Clip(seed=7, seconds=24, cover="all-but-limb", melanin=0.3, width=224, height=168))
    picture = Phantom(Clip(seed=8, seconds=24, subject="photograph", width=168, height=168))
    readings = read(Frame(a.t_s, np.hstack([a.colour, b.colour])) for a, b in zip(patient, picture, strict=True))
    assert (readings[-1].hr_region, readings[-1].hr_bpm) == ("skin", pytest.approx(140, abs=3))


def test_a_box_that_misses_its_budget_still_finds_the_face_at_once(frames):
    pacing = Pacing()
    pacing.shed = Shed.DETECTOR
    assert rates(second.reading for second in Pipeline(models(), pacing=pacing).run(frames[:240]))


def test_the_dark_is_given_as_the_reason():
    readings, _ = read_clip(seconds=3, light=Light(rgb=(0.02, 0.02, 0.02)))
    assert readings[-1].status == "low_light"


def test_a_gap_gives_camera_lost_and_holds_nothing_over(frames):
    readings = read(frames + [replace(frame, t_s=frame.t_s + 13.5) for frame in frames[:60]])
    assert [reading.t_s for reading in readings] == [reading.seq for reading in readings] == list(range(1, 16))
    assert [reading.status for reading in readings[9:]] == ["ok", *["camera_lost"] * 3, "warming_up", "warming_up"]


def test_a_frozen_picture_loses_its_rate(frames):
    readings = read(frames + [replace(frames[-1], t_s=10 + index / 30) for index in range(1, 121)])
    assert readings[9].status == "ok"
    assert rates(readings[11:]) == []


def test_too_few_frames_give_no_rate_and_not_an_aliased_one():
    rows = trace_rows(bpm=220, seconds=20, fps=6)
    assert rates(read(Frame(t_s, np.reshape(colour, (1, 1, 3))) for t_s, *colour in rows)) == []


def test_readings_repeat_and_fit_the_schema(frames):
    readings = read(frames)
    assert readings == read([replace(frame, t_s=frame.t_s + 1000) for frame in frames])
    schema = json.loads(files("cotside").joinpath("reading.schema.json").read_text())
    for reading in readings:
        jsonschema.validate(reading.to_dict(), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(replace(readings[-1], status="motion").to_dict(), schema)


def test_the_last_second_is_read_without_its_closing_frame(frames):
    assert (len(read(frames[:-1])), len(read(frames[:-10]))) == (10, 9)


def test_a_region_by_hand():
    phantom = Phantom(Clip(seed=6, seconds=9, melanin=0.3))
    face = phantom.face_at(0)
    last = read(phantom, roi=(face.cx - 15, face.cy - 15, 30, 30))[-1]
    assert (last.hr_region, last.hr_bpm) == ("roi", pytest.approx(140, abs=2))
    with pytest.raises(InputError, match="320x240"):
        read(phantom, roi=(300, 0, 50, 50))


@pytest.mark.parametrize("muted", ["detector", "student"])
def test_the_networks_really_give_the_boxes_and_the_wave(frames, muted):
    class Muted:
        def __init__(self, engine):
            self.inputs, self.forget = engine.inputs, engine.forget
            self.run = lambda *arguments: {name: 0 * value for name, value in engine.run(*arguments).items()}

    real = models()
    engines = (
        Models(Muted(real.detector), real.student)
        if muted == "detector"
        else Models(real.detector, Muted(real.student))
    )
    assert "face" not in {reading.hr_region for reading in Monitor(bundle=engines).run(frames)}


def test_a_malformed_frame_is_explained():
    with pytest.raises(InputError, match="RGB uint8"):
        read([Frame(0, np.zeros((48, 64), np.uint8))])
