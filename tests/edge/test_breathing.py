from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cotside import Frame, open_source
from cotside.breath import breaths
from cotside.locate.crop import Cropper
from cotside.locate.region import Presence, Region
from cotside.numerics.boxes import Box
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.conditions import Light, Motion
from cotside_calibration.phantom.kinect import write_kinect_recording
from cotside_calibration.phantom.physiology import load_timings
from cotside_calibration.phantom.video import Phantom
from support import read, read_clip
from support.chests import read_breaths

SMALL = {"width": 224, "height": 168, "fps": 15}
DEPTH_ONLY = {"depth": True, "chest_shift": 0}


def shown(readings):
    return [reading.rr_bpm for reading in readings if reading.rr_bpm is not None]


@given(st.floats(8, 100), st.integers(0, 99))
def test_each_breath_is_marked_once_and_none_after_the_last(bpm, seed):
    t_s, period_s = np.arange(600) / 10, 60 / bpm
    count = int(40 / period_s)
    chest = (t_s < count * period_s) * (1 - np.cos(2 * np.pi * t_s / period_s)) + np.random.default_rng(seed).normal(
        0, 0.05, 600
    )
    times_s = breaths.breath_times(chest, 0.65, period_s)
    assert len(times_s) in (count - 1, count)
    assert np.diff(times_s) == pytest.approx(period_s, abs=0.1 + 0.1 * period_s)


@pytest.mark.slow
@pytest.mark.parametrize(("preterm", "tolerance"), [(False, 2), (True, 4)])
def test_a_kinect_recording_with_2_mm_of_chest_in_depth_alone(request, tmp_path, preterm, tolerance):
    timing = load_timings(request.getfixturevalue("data"))[12] if preterm else None
    clip = Clip(
        31,
        34,
        pause_s=(21, 60),
        timing=timing,
        width=480,
        height=270,
        fps=15,
        depth_noise_mm=0,
        depth_invalid=0,
        **DEPTH_ONLY,
    )
    write_kinect_recording(path := tmp_path / "kinect.mkv", phantom := Phantom(clip), noise_mm=1.5, invalid=0.03)
    with open_source(path) as source:
        readings = read(source)
    path.unlink()
    at_20 = readings[19]
    assert at_20.rr_bpm == pytest.approx(phantom.physiology.rr_bpm(0, 19), abs=tolerance)
    assert at_20.hr_bpm == pytest.approx(phantom.physiology.hr_bpm(12, 20), abs=3)
    assert shown(readings[32:]) == []
    assert (readings[-1].rr_status, readings[-1].since_breath_s) == ("not_breathing", pytest.approx(15, abs=2.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rr_bpm", "changes"),
    [
        (95, {"seconds": 16, "light": Light(rgb=(0, 0, 0)), **DEPTH_ONLY}),
        (9, {"seconds": 36, "cover": "face", "chest_mm": 5, **DEPTH_ONLY}),
        (45, {"seconds": 16}),
        (30, {"seconds": 18, "cover": "face", "motion": Motion(sway=0.001)}),
    ],
    ids=["dark", "slow, face covered", "no depth", "no depth, face covered"],
)
def test_it_carries_on(rr_bpm, changes):
    readings, _ = read_clip(seed=32, rr_bpm=rr_bpm, **SMALL, **changes)
    assert readings[-1].rr_bpm == pytest.approx(rr_bpm, abs=2)
    assert shown(readings) == pytest.approx([rr_bpm] * len(shown(readings)), abs=4)


def test_a_pause_is_seen_without_depth_though_the_body_sways():
    readings, _ = read_clip(seed=41, seconds=23, pause_s=(13, 60), **SMALL)
    assert (readings[-1].rr_status, readings[-1].since_breath_s) == ("not_breathing", pytest.approx(12, abs=2))


@pytest.mark.parametrize("motion", [Motion(heave_mm=1.5, rock_hz=0.6), Motion(rock=0.02, rock_hz=0.7)])
def test_a_still_chest_on_a_moving_mattress_has_no_rate(motion):
    readings, _ = read_clip(seed=83, seconds=12, pause_s=(0, 60), depth=bool(motion.heave_mm), motion=motion, **SMALL)
    assert shown(readings) == []


@pytest.mark.parametrize("depth", [False, True])
def test_a_patient_who_has_gone_has_not_stopped_breathing(depth):
    readings, _ = read_clip(seed=33, seconds=27, leaves_s=13, depth=depth, **SMALL)
    assert readings[11].rr_status == "breathing"
    assert {(r.rr_status, r.since_breath_s) for r in readings[15:]} == {("cannot_see", None)}


def test_depth_that_fails_is_not_a_pause():
    frames = list(Phantom(Clip(34, 26, **SMALL, **DEPTH_ONLY)))
    readings = read([replace(f, depth_mm=0 * f.depth_mm) if f.t_s > 12 else f for f in frames])
    assert readings[11].rr_bpm is not None
    assert {reading.rr_status for reading in readings[14:]} == {"cannot_see"}


@pytest.mark.parametrize(
    "changes",
    [{"motion": Motion(rock=0.02, rock_hz=0.7)}, {"light": Light(flicker=0.05, flicker_hz=0.7)}, {"depth": True}],
)
def test_a_photograph_does_not_breathe(changes):
    assert shown(read_clip(seed=35, seconds=18, subject="photograph", **SMALL, **changes)[0]) == []


def test_depth_exposes_a_cover_that_colour_cannot():
    plain, hidden = (Phantom(Clip(36, 1, depth=True, cover=cover, **SMALL)) for cover in (None, "half-face"))
    frame = next(iter(plain))
    cropper = Cropper(frame, plain.face_at(0), 80, follow=True)
    cropper.update(replace(frame, t_s=0.2, depth_mm=next(iter(hidden)).depth_mm))
    assert cropper.covered[:, 3:].all()
    assert not cropper.covered[:, :2].any()


def test_the_real_infants_rate_is_the_pace_that_optical_flow_finds_in_the_torso(data):
    """The video has no reference. This holds cotside to another method, and says nothing of its accuracy."""
    with open_source(data / "videos/infant-cot.mp4") as source:
        frames = list(source)
    torsos = [cv2.pyrDown(frame.colour[200:380, 380:580, 1]) for frame in frames[::3]]
    flow = [cv2.calcOpticalFlowFarneback(torsos[0], torso, None, 0.5, 1, 21, 2, 5, 1.1, 0) for torso in torsos]
    shifts = np.mean(flow, axis=(1, 2))
    t_s, paces_bpm = np.array([frame.t_s for frame in frames[::3]]), np.arange(15, 100)
    lines = np.exp(-2j * np.pi * paces_bpm[:, None] / 60 * t_s) @ (shifts - shifts.mean(0))
    last = read(frames)[-1]
    assert last.rr_bpm == pytest.approx(paces_bpm[np.linalg.norm(lines, axis=1).argmax()], abs=3)
    assert last.status != "no_patient"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_noise_and_blank_pictures_of_any_shape_give_no_rate(seed):
    rng = np.random.default_rng(seed)
    shape, depth_shape, spread = rng.integers(16, 90, 2), rng.integers(1, 60, 2), (0, 4, 120)[seed % 3]
    face, t_s = Box(*rng.uniform(0, 30, 2), 8, 10, rng.uniform(-180, 180)), np.cumsum(rng.uniform(0.02, 0.2, 130))

    def frames():
        for at_s in t_s:
            colour = rng.integers(128 - spread, 129 + spread, (*shape, 3), np.uint8)
            depth_mm = rng.integers(600 - spread, 601 + spread, depth_shape, np.uint16) if seed > 2 else None
            path = rng.normal(0, spread / 1000, 4)
            yield Frame(at_s, colour, depth_mm), Region(1, Presence.SEEN, "face", face, face=face, head_path=path)

    assert {breath.status for breath in read_breaths(frames())} == {"cannot_see"}
