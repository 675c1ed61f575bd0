import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cotside.heart.methods.projections import pos
from cotside.numerics import spectra
from cotside.numerics.boxes import Box, cut
from cotside.numerics.resampling import resample
from cotside_calibration.phantom.canvas import Canvas
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.conditions import Light, Motion
from cotside_calibration.phantom.occlusions import OCCLUSIONS
from cotside_calibration.phantom.photos import SPLITS, Photos
from cotside_calibration.phantom.physiology import Fall, load_timings, make_physiology
from cotside_calibration.phantom.scenes import random_scene
from cotside_calibration.phantom.skin import pulse_signature, skin_colour
from cotside_calibration.phantom.traces import random_traces
from cotside_calibration.phantom.video import Phantom

STILL = {"motion": Motion(sway=0), "light": Light(drift=0), "width": 120, "height": 90}
rng = np.random.default_rng


def test_a_seed_fixes_every_pixel():
    first, again, other = (
        [f.colour for f in Phantom(Clip(seed=seed, seconds=0.2, jpeg_quality=80))] for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("subject", ["patient", "photograph"])
def test_the_pulse_is_in_the_face_of_a_patient_and_not_of_a_photograph(subject):
    phantom = Phantom(Clip(seed=3, seconds=8, hr_bpm=97, melanin=0.2, subject=subject, **STILL))
    colour = np.array([cut(frame.colour, phantom.face_at(0), 24).mean((0, 1)) for frame in phantom])
    likeness = np.corrcoef(pos(colour), phantom.physiology.pulse(phantom.t_s))[0, 1]
    assert likeness > 0.7 if subject == "patient" else abs(likeness) < 0.2


def test_the_chest_rises_by_its_set_height_in_depth():
    phantom = Phantom(Clip(seed=3, seconds=3, depth=True, depth_invalid=0, chest_mm=4, **STILL))
    middle = phantom.scene.thorax.place(Box(0, 0, 0.4, 0.4))
    depth_mm = [cut(frame.depth_mm, middle, 16, smooth=False).mean() for frame in phantom]
    assert np.polyfit(phantom.physiology.chest(phantom.t_s), depth_mm, 1)[0] == pytest.approx(-4, abs=0.4)


@given(st.floats(30, 250), st.integers(0, 99))
def test_beats_come_at_the_set_rate(bpm, seed):
    assert make_physiology(rng(seed), 60, bpm, 40).hr_bpm(0, 60) == pytest.approx(bpm, rel=0.015)


def test_a_fall_and_a_pause():
    body = make_physiology(rng(0), 40, 150, 50, fall=Fall(10, 70), pause_s=(15, 35))
    assert (body.hr_bpm(2, 10), body.hr_bpm(12, 30)) == pytest.approx((150, 70), rel=0.03)
    assert np.ptp(body.chest(np.linspace(15, 35, 200))) == 0
    assert np.ptp(body.chest(np.linspace(36, 40, 200))) > 0.9


def test_real_preterm_timing_is_more_ragged_than_the_drawn(data):
    real, drawn = (make_physiology(rng(0), 60, 140, 50, timing=timing) for timing in (load_timings(data)[0], None))
    assert np.median(np.diff(real.breaths_s)) == pytest.approx(1.2, rel=0.15)
    assert np.diff(real.breaths_s).std() > 2 * np.diff(drawn.breaths_s).std()


def test_dark_skin_reflects_less_and_shows_less_pulse():
    assert (skin_colour(rng(0), 1) < 0.45 * skin_colour(rng(0), 0)).all()
    assert (pulse_signature(rng(0), 1) < 0.7 * pulse_signature(rng(0), 0)).all()


@pytest.mark.parametrize("kind", OCCLUSIONS)
def test_each_occlusion_hides_part_of_the_face(kind):
    canvas = Canvas(100, 100)
    OCCLUSIONS[kind](rng(1), canvas, Box(50, 50, 50, 50))
    assert 0.01 < canvas.alpha[20:75, 25:75].mean() < 0.7


def test_the_face_box_lies_on_skin_and_no_photograph_is_in_two_splits(data):
    train, validation, test = (Photos(data, split) for split in SPLITS)
    names = [
        path
        for split in (train, validation, test)
        for path in (*(face.path for face in split.faces), *split.backgrounds)
    ]
    assert len(names) == len(set(names))
    scenes = [random_scene(rng(seed), 160, 120, 40, test) for seed in range(12)]
    assert np.mean([cut(scene.patient.skin, scene.face, 8).mean() for scene in scenes if scene.face]) > 0.5


def test_fast_traces_hold_their_pulse():
    hits = []
    for seed in range(20):
        traces = random_traces(rng(seed), 8, 5, pulseless=0)
        colour = resample(traces.t_s, traces.patches.mean(1), np.arange(240) / 30)
        hits.append(
            abs(spectra.peak_bpm(spectra.power(spectra.detrended(pos(colour)))) - traces.physiology.hr_bpm(0, 8)) < 5
        )
    assert 0.2 < np.mean(hits) < 0.95  # There, and yet hard enough to learn from.
