"""Who is read: never a carer, never two people in turn."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from cotside import Frame, Monitor
from cotside.engines.bundle import Models
from cotside.errors import InputError
from cotside.locate.face_crop import FaceCrop
from cotside.numerics.boxes import Box
from cotside.pipeline import Pipeline
from cotside_calibration.phantom.clips import Clip, Visitor
from cotside_calibration.phantom.scenes import Pose
from cotside_calibration.phantom.video import Phantom
from support import models, rates, read, read_clip
from support.cots import INFANT_BPM, STORIES, beside_video, cot, not_the_infants

SMALL = {"width": 224, "height": 168, "fps": 15}
TWIN = Visitor("twin", 0, hr_bpm=170, rr_bpm=55)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "name"), list(enumerate(STORIES)))
def test_an_adults_numbers_are_never_a_neonates(number, name):
    changes, in_view = STORIES[name]
    readings = read(
        cot(600 + number, 14 if in_view or "hidden" in name or "empty" in name else 22, **changes), age="neonate"
    )
    assert not_the_infants(readings) == []
    if in_view:
        assert len(rates(readings[9:])) >= 0.7 * len(readings[9:])
    if "hand" not in name or changes["visitor"].from_s:
        assert readings[-1].carer
    if name in ("over an empty cot", "lifted out"):
        assert (readings[-1].status, readings[-1].reason) == ("no_patient", "adult_only")


@pytest.mark.parametrize("age", ["neonate", None])
def test_an_infant_is_preferred_to_a_real_adult(data, age):
    readings = read(beside_video(data / "videos/adult-b.mp4", cot(620, 11, width=256, across=0.5)), age=age)
    assert not_the_infants(readings) == []
    assert (readings[-1].hr_bpm, readings[-1].carer) == (pytest.approx(INFANT_BPM, abs=3), True)


def test_a_lone_adult_is_read_unless_the_patient_is_an_infant():
    frames = list(Phantom(Clip(621, 10, hr_bpm=72, rr_bpm=15, pose=Pose(adult=True, asleep=False), **SMALL)))
    unaged, neonate = read(frames), read(frames, age="neonate")
    assert (unaged[-1].hr_bpm, unaged[-1].carer) == (pytest.approx(72, abs=3), False)
    assert {(reading.status, reading.rr_bpm) for reading in neonate[3:]} == {("no_patient", None)}


def test_with_no_age_an_infant_who_arrives_takes_over_afresh():
    adult = {"visitor": Visitor("face", 0), "subject": "empty"}
    before, after = cot(622, 9, **adult), cot(622, 23, **adult | {"subject": "patient"})
    readings = read([*before, *(frame for frame in after if frame.t_s > 9)])
    assert readings[8].hr_bpm == pytest.approx(72, abs=3)
    assert not_the_infants(readings[12:]) == []
    assert readings[-1].hr_bpm == pytest.approx(INFANT_BPM, abs=3)


def test_carer_is_true_only_while_they_are_there():
    readings = read(cot(623, 16, visitor=Visitor("face", 4, until_s=11)), age="neonate")
    assert [readings[second].carer for second in (0, 1, 2, 8, 9, 15)] == [False] * 3 + [True] * 2 + [False]


def test_twins_give_no_number_unless_the_zone_holds_one():
    frames = list(cot(624, 11, visitor=TWIN, across=0.25, angle_deg=0))
    both = read(frames, age="neonate")
    assert {(r.hr_bpm, r.rr_bpm) for r in both} == {(None, None)}
    assert (both[-1].status, both[-1].reason) == ("no_patient", "two_patients")
    assert read(frames, zone=(0, 0, 200, 224))[-1].hr_bpm == pytest.approx(INFANT_BPM, abs=3)
    assert read(frames, zone=(200, 0, 200, 224))[-1].hr_bpm == pytest.approx(TWIN.hr_bpm, abs=3)


def test_a_twin_who_arrives_stops_the_number():
    readings = read(cot(625, 15, visitor=replace(TWIN, from_s=9), across=0.25, angle_deg=0))
    assert readings[8].status == "ok"
    assert readings[-1].reason == "two_patients"


def test_nobody_outside_the_zone_is_the_patient():
    readings = read(cot(626, 13, across=0.2, angle_deg=0), zone=(220, 0, 180, 224))
    assert {(reading.hr_bpm, reading.rr_bpm) for reading in readings} == {(None, None)}
    assert readings[-1].status == "no_patient"


def test_another_patient_in_the_same_place_starts_afresh():
    first = Phantom(Clip(627, 9, melanin=0.1, angle_deg=0, **SMALL))
    second = Phantom(Clip(628, 19, melanin=0.8, angle_deg=0, hr_bpm=95, **SMALL))
    readings = read([*first, *(frame for frame in second if frame.t_s > 9)])
    assert readings[8].status == "ok"
    assert rates(readings[9:]) == pytest.approx([95] * len(rates(readings[9:])), abs=3)


def test_an_adults_breathing_does_not_hide_an_apnoea():
    readings = read(cot(629, 30, visitor=Visitor("face", 0, rr_bpm=30), pause_s=(16, 99), depth=True), age="neonate")
    assert not_the_infants(readings[:17]) == []
    assert (readings[-1].rr_status, readings[-1].since_breath_s) == ("not_breathing", pytest.approx(14, abs=3))


def test_the_infants_own_limb_is_read_when_the_face_is_covered():
    readings = read(
        cot(630, 24, cover="face", cover_from_s=10, melanin=0.2, fps=30, width=256, across=0.5), age="neonate"
    )
    assert (readings[-1].hr_region, readings[-1].hr_bpm) == ("skin", pytest.approx(INFANT_BPM, abs=3))


def test_a_hand_that_arrives_as_the_face_is_checked_is_kept_out_of_the_key_frame(frames):
    face = Phantom(Clip(seed=21, seconds=0.1)).face_at(0)
    crop, colour = FaceCrop(frames[0], face, 80), frames[1].colour.copy()
    cv2.fillConvexPoly(colour, face.place(Box(0.35, 0, 0.5, 1)).corners().astype(int), (250, 190, 150))
    crop.update(arrived := replace(frames[1], colour=colour))
    crop.found(arrived, face, under_hand=False)
    crop.update(replace(arrived, t_s=1))
    assert crop.covered[:, 4].all()


def test_a_face_with_no_pulse_is_neither_abandoned_nor_called_covered():
    readings, _ = read_clip(seed=631, seconds=25, pulse=0, melanin=0.3, **SMALL)
    assert {reading.status for reading in readings} == {"warming_up", "low_signal"}


@pytest.mark.parametrize(("score", "region"), [(0.84, "skin"), (0.99, "face")])
def test_only_a_sure_face_is_worth_leaving_skin_that_gives_a_rate(score, region):
    class Blind:
        """Sees nothing until it is given a `most`, and is then never surer than that."""

        def __init__(self, engine):
            self.engine, self.inputs, self.outputs, self.forget = engine, engine.inputs, engine.outputs, engine.forget
            self.most = 0.0

        def run(self, *arguments):
            outputs = self.engine.run(*arguments)
            scores = outputs["boxes"][..., 0]
            scores *= self.most / max(float(scores[0, 0].max()), 0.5)
            return outputs

    detector = Blind(models().detector)
    pipeline, regions = Pipeline(Models(detector, models().student)), []
    for second in pipeline.run(Phantom(Clip(632, 19, melanin=0.2, **SMALL))):
        detector.most = score if second.reading.hr_region == "skin" else detector.most
        regions.append(second.region.kind)
    assert detector.most == score
    assert regions[-1] == region


def test_a_face_36_pixels_wide_is_found_and_read():
    phantom = Phantom(Clip(633, 10, face_height=0.09, width=640, height=480, fps=15, melanin=0.3))
    assert phantom.face_at(0).w <= 37
    last = read(phantom, age="neonate")[-1]
    assert (last.hr_region, last.hr_bpm) == ("face", pytest.approx(INFANT_BPM, abs=3))


@pytest.mark.parametrize("leaves_s", [8.2, 8.9])
@pytest.mark.parametrize("seed", [634, 635])
def test_a_region_by_hand_stops_when_the_patient_leaves(seed, leaves_s):
    phantom = Phantom(Clip(seed, 13, melanin=0.3, leaves_s=leaves_s, **SMALL))
    face = phantom.face_at(0)
    readings = read(phantom, roi=(face.cx - 12, face.cy - 12, 24, 24))
    assert readings[7].status == "ok"
    assert rates(readings[8:]) == []


def test_a_wrong_age_or_zone_is_explained():
    with pytest.raises(InputError, match="choose one of neonate"):
        Monitor(bundle=models(), age="baby")
    with pytest.raises(InputError, match="correct --zone"):
        read([Frame(0, np.zeros((48, 64, 3), np.uint8))], zone=(60, 0, 20, 20))


@pytest.mark.parametrize(
    ("options", "warned"), [({"age": "neonate"}, True), ({"zone": (0, 0, 50, 50)}, True), ({"age": "adult"}, False)]
)
def test_a_region_set_by_hand_warns_that_it_overrules_the_choice_of_patient(caplog, options, warned):
    read([], roi=(0, 0, 20, 20), **options)
    assert ("whoever is in it is read" in caplog.text) == warned
