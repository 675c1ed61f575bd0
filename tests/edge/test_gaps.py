"""A gap in the frames ends a window at most, and never a patient."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from cotside import Frame
from cotside.breath.reader import BreathReader
from cotside.timing.timeline import GAP_S
from cotside_calibration.phantom.clips import Clip, Visitor
from cotside_calibration.phantom.conditions import Night
from cotside_calibration.phantom.video import Phantom
from support import rates, read, trace_rows
from support.chests import THORAX, chest_frames, cloth_frames, read_breaths, sine, times
from support.cots import cot, not_the_infants
from support.scripts import INFANT, PARENT, alarms_each_second, film, read_script, without

SMALL = {"width": 224, "height": 168, "fps": 15}
GAPS = st.lists(st.tuples(st.floats(0, 40), st.floats(0.1, 10)), min_size=1, max_size=4)
FEW = settings(max_examples=10, phases=[Phase.explicit, Phase.generate])  # Shrinking a scene takes many minutes.


def first_apnoea_s(readings):
    return next((second for second, raised in enumerate(alarms_each_second(readings), 1) if "apnoea" in raised), None)


def trace(gaps, **options):
    return without((Frame(t_s, np.reshape(colour, (1, 1, 3))) for t_s, *colour in trace_rows(**options)), gaps)


@pytest.mark.parametrize("depth", [False, True])
def test_a_short_gap_during_an_apnoea_does_not_delay_the_alarm(depth):
    frames = list(Phantom(Clip(42, 35, pause_s=(14, 99), depth=depth, **SMALL)))
    assert first_apnoea_s(read(without(frames, [(21.95, 1.1)]))) == first_apnoea_s(read(frames)) < 35


@pytest.mark.parametrize("length_s", [1.1, 6])
def test_a_parent_beside_a_covered_infant_is_not_read_after_a_gap(length_s):
    frames = cot(603, 24 + length_s, visitor=Visitor("face", 0, hr_bpm=71), cover="face", cover_from_s=9)
    readings = read(without(frames, [(12, length_s)]))
    assert rates(readings[:9])
    assert not_the_infants(readings) == []
    assert "bradycardia" not in set().union(*alarms_each_second(readings))


@pytest.mark.parametrize("first_s", [3.4, 8], ids=["within the seconds", "a whole second each time"])
def test_a_gap_every_8_s_leaves_a_right_rate_in_70_percent_of_seconds(first_s):
    readings = read(without(Phantom(Clip(43, 46, **SMALL)), [(at_s, 1.2) for at_s in np.arange(first_s, 45, 8)]))
    assert len(rates(readings)) >= 0.7 * len(readings)
    assert not_the_infants(readings) == []
    assert any(reading.rr_bpm for reading in readings)


@st.composite
def families(draw):
    """An infant who is found, and is then perhaps covered or lifted out, and a parent who comes at any time."""
    until_s, parent_s = draw(st.floats(4, 30)), draw(st.floats(-10, 30))
    fate = draw(st.sampled_from([{}, {"covered": (until_s, 99)}, {"there": (0, until_s)}]))
    return [replace(INFANT, body_found=draw(st.booleans()), **fate), replace(PARENT, there=(parent_s, 99))]


@FEW
@given(families(), GAPS, st.booleans(), st.sampled_from([None, "neonate"]))
def test_nobody_elses_rate_is_shown_wherever_the_gaps_fall(actors, gaps, depth, age):
    """Without an age, an infant must have been seen at all: here in the first 4 s."""
    gaps = gaps if age else [(at_s + 4, length_s) for at_s, length_s in gaps]
    assert not_the_infants(read_script(actors, without(film(actors, 50, depth=depth), gaps), age=age)) == []


@FEW
@given(st.floats(0, 4), st.floats(0.1, 10), GAPS, st.booleans(), st.booleans())
@example(0, 0.1, [(5, 2), (8, 2), (11, 2), (14, 2)], False, True)
def test_an_apnoea_that_is_seen_for_20_s_in_all_alarms_and_none_sooner(at_s, length_s, gaps, depth, covered):
    """A pause is timed only on a chest that was seen to breathe, so 11 s after the first gap are left unbroken."""
    found_s = at_s + length_s + 11
    gaps = [(at_s, length_s), *((found_s + 0.6 * after_s, length_s) for after_s, length_s in gaps)]
    t_s, pause_s = np.arange(0, 120, 0.05), found_s + 3
    seen = ~np.any([(start_s < t_s) & (t_s < start_s + length_s) for start_s, length_s in gaps], 0)
    due_s = t_s[np.searchsorted(0.05 * np.cumsum(seen & (t_s > pause_s)), 20)]
    actors = [replace(INFANT, pause_s=pause_s, covered=(pause_s if covered else 999, 999)), PARENT]
    readings = read_script(
        actors, without(film(actors, due_s + 4, depth=depth), [g for g in gaps if g[0] < due_s]), age="neonate"
    )
    # The last breath is placed to within a breath, and readings come on whole seconds.
    assert pause_s + 15 < first_apnoea_s(readings) <= due_s + 60 / INFANT.rr_bpm + 1


@pytest.mark.parametrize("depth", [False, True])
def test_a_long_gap_is_neither_a_pause_nor_the_end_of_one(depth):
    breathing = read_script([INFANT], without(film([INFANT], 56, depth=depth), [(14, 30)]))
    assert max(reading.since_breath_s or 0 for reading in breathing) < 4
    assert {(reading.hr_bpm, reading.rr_bpm) for reading in breathing[14:48]} == {(None, None)}
    assert (breathing[-1].hr_bpm, breathing[-1].rr_bpm) == pytest.approx((140, 45), abs=2)
    actors = [replace(INFANT, pause_s=12)]
    paused = read_script(actors, without(film(actors, 46, depth=depth), [(24, 20)]))
    assert (paused[-1].rr_status, paused[-1].since_breath_s) == ("not_breathing", pytest.approx(14.5, abs=1))


@pytest.mark.parametrize("depth", [False, True])
@pytest.mark.parametrize("roi", [None, (28, 18, 16, 20)])
def test_an_infant_who_is_lifted_out_during_a_gap_has_not_stopped_breathing(depth, roi):
    actors = [replace(INFANT, there=(0, 15))]
    readings = read_script(actors, without(film(actors, 32, depth=depth), [(13, 4)]), roi=roi)
    assert readings[12].rr_bpm is not None
    assert {(reading.hr_bpm, reading.since_breath_s) for reading in readings[13:]} == {(None, None)}


@pytest.mark.parametrize(("bedding", "bpm"), [(0, None), (1, pytest.approx(71, abs=2))], ids=["same cot", "moved"])
def test_only_a_camera_that_was_moved_starts_afresh(bedding, bpm):
    actors = [replace(INFANT, there=(0, 10)), replace(PARENT, there=(10, 99))]
    after = (frame for frame in film(actors, 24, bedding=bedding) if frame.t_s > 13)
    assert read_script(actors, [*film(actors, 9), *after])[-1].hr_bpm == bpm


@pytest.mark.parametrize("shift_px", [4, 9])
def test_a_camera_that_was_bumped_reads_again_and_sees_no_arm(shift_px):
    def bumped(frame):
        left = shift_px * (frame.t_s > 12)
        return replace(frame, colour=np.ascontiguousarray(frame.colour[:, left : left + 224]))

    last = read(map(bumped, without(Phantom(Clip(2, 27, **SMALL | {"width": 240})), [(10, 4)])), age="neonate")[-1]
    assert (last.hr_bpm, last.rr_bpm, last.carer) == (pytest.approx(140, abs=3), pytest.approx(45, abs=3), False)


def test_a_hand_that_comes_during_a_gap_is_a_carers():
    frames = cot(7112, 12, visitor=Visitor("hand-on-chest", 7))
    assert read(without(frames, [(5, 4)]), age="neonate")[-1].carer


def test_a_face_that_is_covered_as_the_light_changes_leaves_no_empty_cot():
    frames = cot(7101, 16, visitor=Visitor("face", 0), cover="face", cover_from_s=8, night=Night(from_s=8), fps=10)
    assert read(without(frames, [(7.5, 1.3)]))[-1].status == "occluded"


def test_brief_drops_of_frames_leave_the_breathing_rate():
    readings = read_script([INFANT], without(film([INFANT], 20), [(at_s, 0.3) for at_s in range(1, 20, 2)]))
    assert readings[-1].rr_bpm == pytest.approx(45, abs=3)


def test_a_blank_frame_is_no_moved_camera():
    actors = [replace(INFANT, covered=(8, 99), body_found=False), PARENT]
    frames = without(film(actors, 22), [(12, 1.5)])
    blanked = (replace(frame, colour=0 * frame.colour + 128) if frame.t_s == 12 else frame for frame in frames)
    assert not_the_infants(read_script(actors, blanked)) == []


def test_depth_that_comes_back_a_frame_late_keeps_the_pause():
    actors = [replace(INFANT, pause_s=11)]
    frames = without(film(actors, 24, depth=True), [(16, 1.5)])
    readings = read_script(actors, (replace(frame, depth_mm=None) if frame.t_s == 17.5 else frame for frame in frames))
    assert readings[-1].since_breath_s == pytest.approx(13.5, abs=1)


def test_a_camera_that_slows_to_a_frame_a_second_sees_no_apnoea():
    frames = (frame for index, frame in enumerate(film([INFANT], 90)) if frame.t_s < 12 or index % 14 == 0)
    assert max(reading.since_breath_s or 0 for reading in read_script([INFANT], frames)) < 10


@given(st.floats(15, 70), st.floats(0.3, 1.25), st.floats(2, 9), st.booleans())
@example(30, 1.2, 8, False)
@example(30, 1.2, 4.1, True)
@example(45, 0.9, 2, True)
def test_regular_gaps_lend_the_breathing_no_rhythm_of_their_own(bpm, length_s, every_s, depth):
    t_s, reader = times(45), BreathReader()
    frames = chest_frames(t_s, (THORAX, sine(t_s, bpm))) if depth else cloth_frames(t_s, 0.3 * sine(t_s, bpm))

    def announced(last_s=0.0):
        for frame in without(frames, [(at_s, length_s) for at_s in np.arange(3.4, 45, every_s)]):
            if frame.t_s - last_s > GAP_S:
                reader.resume(frame.t_s, frame.t_s - last_s, bridged=True)
            last_s = frame.t_s
            yield frame

    found = [breath.bpm for breath in read_breaths(announced(), reader=reader) if breath.bpm]
    assert found == pytest.approx([bpm] * len(found), abs=4)


def test_a_parent_who_leans_in_as_the_light_changes_is_not_read():
    frames = cot(603, 28, night=Night(from_s=13.2), visitor=Visitor("leaning", 13))
    assert not_the_infants(read(without(frames, [(12, 5)]))) == []


@pytest.mark.parametrize(
    ("changes", "status"),
    [({"leaves_s": 8}, "no_patient"), ({"visitor": Visitor("twin", 0, 170, until_s=8), "across": 0.25}, "ok")],
    ids=["the patient", "a twin"],
)
def test_one_who_leaves_as_the_light_changes_does_not_stay_for_good(changes, status):
    frames = cot(603, 24, night=Night(from_s=8), angle_deg=0, **changes)
    assert read(without(frames, [(7, 3)]), age="neonate")[-1].status == status


def test_only_a_second_with_no_frame_is_lost_in_a_short_gap():
    readings = read(trace([(9.4, 1.2), (17.9, 1.2)], seconds=21))
    assert [reading.status for reading in readings[8:]] == ["ok"] * 10 + ["camera_lost"] + ["ok"] * 2


def test_short_gaps_that_add_up_end_the_window():
    assert rates(read(trace([(at_s, 1.5) for at_s in range(10, 30, 3)], seconds=30))[14:]) == []


@given(st.floats(35, 240), st.floats(1, 2.4), st.floats(8, 12))
@FEW
def test_a_bridged_gap_never_bends_the_rate(bpm, length_s, at_s):
    found = rates(read(trace([(at_s, length_s)], bpm=bpm, seconds=20))[int(at_s) :])
    assert found == pytest.approx([bpm] * max(len(found), 4), abs=3)
