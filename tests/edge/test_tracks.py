"""Who is who over time, on scripted detections. The heart is not read here."""

from dataclasses import replace

import pytest

from cotside.locate.locator import PatientLocator
from cotside.locate.person import Person
from cotside.locate.region import Presence
from cotside.locate.scene import SceneGrid
from cotside.locate.tracks import KEPT_S, Tracks
from cotside.numerics.boxes import Box
from cotside.stay.empty_cot import LEFT_AFTER_S
from cotside.timing.pacing import Pacing
from support.scripts import INFANT, NEVER, PARENT, TWIN, ScriptedDetector, film

FPS = 5
LONG_S = round(KEPT_S) + 20


def follow(actors, seconds, age=None, dark=NEVER):
    """The region at each second, from 0."""
    frames = film(actors, seconds, FPS, dark=dark)
    grid = SceneGrid(first := next(frames), 240)
    locator, regions = PatientLocator(first, ScriptedDetector(actors, dark), grid, age, None, 80, Pacing()), [None]
    for frame in frames:
        grid.update(frame)
        region = locator.update(frame)
        if frame.t_s.is_integer():
            regions.append(locator.after_reading(frame, had_rate=region.kind == "face"))
    return regions


def on(actor, region):
    return region.kind == "face" and abs(region.face.cx - actor.face.cx) < 5 and abs(region.face.w - actor.face.w) < 5


def at(actor, cx, cy=None, **changes):
    return replace(actor, face=replace(actor.face, cx=cx, cy=cy or actor.face.cy), **changes)


@pytest.mark.parametrize("body_found", [True, False])
def test_a_covered_infant_stays_the_patient_however_long_a_parent_sits_there(body_found):
    regions = follow([replace(INFANT, covered=(10, LONG_S), body_found=body_found), PARENT], LONG_S + 10)
    assert {(r.presence, r.kind, r.carer) for r in regions[13:LONG_S]} == {(Presence.HIDDEN, None, True)}
    assert on(INFANT, regions[-1])
    assert len({region.patient_id for region in regions[9:]}) == 1


def test_an_empty_cot_is_kept_from_a_parent_until_the_alarms_have_ended():
    regions = follow([replace(INFANT, there=(0, 10)), PARENT], LONG_S)
    assert on(INFANT, regions[9])
    assert sum(region.presence is Presence.ABSENT for region in regions[10:]) > LEFT_AFTER_S
    assert on(PARENT, regions[-1])


def test_the_dark_does_not_use_up_the_time_for_which_a_place_is_kept():
    regions = follow([replace(INFANT, there=(0, 10)), PARENT], LONG_S + 10, dark=(20, LONG_S))
    assert not any(on(PARENT, region) for region in regions[1:])


def test_a_cot_is_not_empty_while_a_parent_leans_over_it():
    regions = follow([replace(INFANT, there=(0, 10)), at(PARENT, 40, 32, there=(10, 999))], LONG_S)
    assert {(region.presence, region.kind) for region in regions[18:]} == {(Presence.HIDDEN, None)}


def test_a_patient_who_is_moved_is_followed_and_one_who_was_away_may_be_another():
    moved = [replace(INFANT, there=(0, 10)), at(INFANT, 90, there=(10, 25)), at(INFANT, 50, there=(40, 99))]
    regions = follow(moved, 50, "neonate")
    assert [on(actor, regions[second]) for actor, second in zip(moved, (9, 24, 50), strict=True)] == [True] * 3
    assert Presence.AMBIGUOUS not in {region.presence for region in regions[1:]}
    assert regions[50].patient_id != regions[24].patient_id


def test_twins_contest_while_one_is_hidden_and_until_one_leaves():
    regions = follow([replace(INFANT, there=(0, 45)), replace(TWIN, there=(8, 99), covered=(25, 35))], 60, "neonate")
    assert on(INFANT, regions[7])
    assert {region.presence for region in regions[18:45]} == {Presence.AMBIGUOUS}
    assert on(TWIN, regions[-1])


@pytest.mark.parametrize(("width", "infant"), [(36, 0.65), (48, 0.65), (37, 0.8)])
def test_a_parent_who_leans_over_and_looks_half_like_an_infant_is_not_read(width, infant):
    leaning = at(replace(PARENT, infant=infant, face=replace(PARENT.face, w=width)), 38, 30, there=(10, 99))
    regions = follow([replace(INFANT, covered=(10, 99)), leaning], 40, "neonate")
    assert not any(on(leaning, region) for region in regions[1:])


@pytest.fixture
def tracks():
    return Tracks(SceneGrid(next(film([INFANT, PARENT], 1)), 240))


def seen(actor, score=1.0):
    return Person(replace(actor.face, confidence=score), actor.thorax, actor.infant)


def test_one_sighting_is_forgotten_at_the_first_miss_and_two_are_not(tracks):
    tracks.update([seen(INFANT), seen(PARENT)], 0)
    tracks.update([seen(INFANT)], 1)
    tracks.update([], 2)
    assert [(track.person.face, track.present, track.seen) for track in tracks.all] == [(INFANT.face, True, None)]


@pytest.mark.parametrize(
    ("part", "is_new"),
    [
        (Person(Box(60, 90, 20, 20, 0, 0.9), None, 0.9), False),
        (Person(Box(40, 75, 14, 14, 0, 0.99), None, 0.1), False),
        (Person(None, Box(36, 110, 30, 30), 0.9), False),
        (Person(Box(75, 28, 24, 28, 0, 0.99), None, 0.9), True),
    ],
    ids=["a hand", "a bib", "a fold below the feet", "a twin"],
)
def test_a_part_of_a_hidden_infant_is_nobody_new(tracks, part, is_new):
    for t_s, found in enumerate([[seen(INFANT)], [seen(INFANT)], [Person(None, INFANT.thorax, 0.9), part]]):
        tracks.update(found, t_s)
    assert len(tracks.all) == 1 + is_new


def test_one_who_has_gone_before_the_sweep_ends_is_not_taken_to_lie_there():
    first, *later = film([replace(INFANT, there=(0, 1))], 2)
    tracks = Tracks(grid := SceneGrid(first, 240))
    tracks.update([seen(INFANT)], 0)
    for frame in later:
        grid.update(frame)
    tracks.update([replace(seen(INFANT), t_s=0.5)], 2)
    tracks.update([], 2)
    assert tracks.all == []


def test_a_carer_who_moves_to_a_grown_patients_empty_chair_is_still_the_carer():
    chair = at(PARENT, 40)
    first, *_, last = film([replace(chair, hr_bpm=90, there=(0, 1)), replace(PARENT, there=(0, 1))], 1)
    tracks = Tracks(grid := SceneGrid(first, 240))
    for _ in range(2):
        tracks.update([seen(chair), seen(PARENT)], 0)
    patient, carer = tracks.all
    patient.patient_since_s = 0
    grid.update(last)
    tracks.miss(patient)
    tracks.update([seen(chair)], 1)
    assert (carer.person.face, patient.present) == (chair.face, False)


def test_a_face_that_appears_above_a_body_is_that_bodys(tracks):
    tracks.update([Person(None, INFANT.thorax, 0.8)], 0)
    (body,) = tracks.all
    tracks.update([Person(INFANT.face, None, 1.0)], 1)
    assert tracks.all == [body]
    assert body.person == Person(INFANT.face, INFANT.thorax, 0.9)


def test_a_face_that_was_there_all_along_belongs_with_the_limb_that_was_read(tracks):
    limb = tracks.note_pulse(None, Box(90, 100, 16, 16), 0)
    tracks.update([seen(INFANT)], 1)
    assert (tracks.all, limb.person.face) == ([limb], INFANT.face)
