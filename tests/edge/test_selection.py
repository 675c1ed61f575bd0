"""Who of the tracks is the patient."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cotside.locate.person import Person
from cotside.locate.selection import bystanders, select
from cotside.locate.tracks import Track
from cotside.numerics.boxes import Box

INFANT, ADULT = 0.95, 0.05
ZONE = Box(50, 50, 100, 100)


def track(infant, x=50, width=40, came_s=0, faceless=False, **state):
    box = Box(x, 50, width, width)
    person = Person(None, box, infant) if faceless else Person(box, None, infant)
    return Track(person, came_s, None, box, None, **{"sightings": 2, "sure": True} | state)


@pytest.mark.parametrize(
    ("age", "of_both", "adult_alone"),
    [
        ("neonate", "infant", False),
        ("infant", "infant", False),
        (None, "infant", True),
        ("child", "infant", True),
        ("adolescent", "adult", True),
        ("adult", "adult", True),
    ],
)
def test_an_infant_and_an_adult(age, of_both, adult_alone):
    people = {"infant": track(INFANT), "adult": track(ADULT, x=150, width=64)}
    assert select(list(people.values()), age, None) is people[of_both]
    assert select([people["adult"]], age, None) == (people["adult"] if adult_alone else "nobody")
    assert select([people["infant"]], age, None) is people["infant"]


def test_a_detector_that_tells_no_ages_leaves_anyone_possible():
    assert select([anyone := track(None)], "neonate", None) is anyone


@pytest.mark.parametrize("infant", [INFANT, ADULT])
def test_two_equals_from_the_start_give_no_patient_unless_the_zone_holds_one(infant):
    first, second = track(infant, patient_since_s=0), track(infant, x=150)
    assert select([first, second], None, None) == "two_patients"
    assert select([first, second], None, ZONE) is first
    assert select([second], None, ZONE) == "nobody"


def test_an_infant_who_comes_later_is_a_twin_and_a_grown_person_is_a_carer():
    assert select([track(INFANT, patient_since_s=0), track(INFANT, x=150, came_s=9)], None, None) == "two_patients"
    patient, carer = track(ADULT, patient_since_s=0), track(ADULT, x=150, came_s=9)
    assert select([patient, carer], None, None) is patient
    assert bystanders([patient, carer], patient, None) == [carer]


@pytest.mark.parametrize("doubt", [{"sightings": 1}, {"sure": False}])
def test_a_doubtful_face_neither_contests_nor_takes_the_place(doubt):
    for patient in (track(INFANT, patient_since_s=0), track(ADULT, patient_since_s=0)):
        assert select([patient, track(INFANT, x=150, **doubt)], None, None) is patient


def test_one_who_has_left_keeps_the_place_from_a_carer_but_not_from_a_twin():
    for infant in (INFANT, ADULT):
        left = track(infant, patient_since_s=0, present=False)
        assert select([left, track(ADULT, x=150, came_s=9)], None, None) is left
    left = track(INFANT, patient_since_s=0, present=False)
    assert select([left, twin := track(INFANT, x=150)], None, None) is twin
    assert select([left, track(INFANT, x=150, came_s=9)], None, None) is left


def test_a_small_face_is_a_print_whichever_was_found_first():
    infant, print_ = track(INFANT), track(INFANT, x=150, width=18)
    for first in (None, infant, print_):
        infant.patient_since_s, print_.patient_since_s = (0 if first is one else None for one in (infant, print_))
        assert select([print_, infant], None, None) is infant
    assert bystanders([print_, infant], infant, None) == []


def test_a_larger_face_does_not_displace_one_that_has_given_a_rate():
    patient = track(INFANT, width=18, patient_since_s=0, own_skin=True)
    assert select([patient, track(INFANT, x=150)], None, None) == "two_patients"


def test_an_infant_of_doubtful_age_is_not_taken_for_a_print_beside_a_parent():
    assert (
        select([track(0.46, width=20, patient_since_s=0), track(ADULT, x=150, width=64)], None, None) == "two_patients"
    )


def test_a_child_is_not_taken_for_a_print_beside_a_parent():
    assert select([track(ADULT, width=30), track(ADULT, x=150, width=64)], "child", None) == "two_patients"


def test_an_infants_body_comes_before_an_adults_face_once_it_is_confirmed_and_after_an_infants():
    adult, body = track(ADULT, x=150, patient_since_s=0), track(INFANT, faceless=True)
    assert select([adult, body], None, None) is body
    assert select([replace(adult, patient_since_s=None), replace(body, sightings=1)], None, None).person == adult.person
    assert select([read := replace(adult, own_skin=True), body], None, None) is read
    body.patient_since_s = 0
    assert select([body, face := track(INFANT, x=150, sightings=1)], None, None) is face


TRACKS = st.builds(
    track, st.floats(0, 1), st.floats(0, 200), st.floats(15, 80), st.floats(0, 9), st.booleans(),
    sightings=st.integers(1, 3), sure=st.booleans(),
)  # fmt: skip


@given(st.lists(TRACKS, max_size=5), st.booleans())
def test_a_neonates_box_chooses_only_an_infant_in_the_zone_and_changes_no_track(tracks, has_patient):
    if has_patient and tracks:
        tracks[0].patient_since_s = 3
    before = [vars(one).copy() for one in tracks]
    chosen = select(tracks, "neonate", ZONE)
    able = [one for one in tracks if one.person.infant >= 0.5 and one.person.place.cx <= 100]
    assert chosen in [*able, "two_patients" if able else "nobody"]
    assert [vars(one) for one in tracks] == before
