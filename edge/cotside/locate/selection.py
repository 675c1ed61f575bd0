"""Which of the tracks is the patient. These are pure functions, and docs/patient.md gives the same rule in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from cotside.locate.person import Person
from cotside.locate.tracks import Track
from cotside.numerics.boxes import Box

INFANT_AGES = ("neonate", "infant")
GROWN_AGES = ("adolescent", "adult")
NEVER, IF_ALONE, PREFERRED = range(3)
# A face narrower than this share of another's is a print, a toy, or someone far behind.
# Where the patient may be the smaller of the two, as a child beside a parent is, the bar is lower.
SMALLEST_RIVAL, SMALLEST_YOUNGER_RIVAL = 0.55, 0.38


def select(tracks: Sequence[Track], age: str | None, zone: Box | None) -> Track | Literal["nobody", "two_patients"]:
    """The patient's track, or why there is none. A patient who has lately left is still chosen, and keeps the place."""
    ranks = {track: rank(track.person, age, zone) for track in tracks}
    able = [track for track in tracks if ranks[track] > NEVER]

    def is_small(track: Track, among: Sequence[Track]) -> bool:
        larger = any(ranks[other] == ranks[track] and _outsizes(other.person, track.person, age) for other in among)
        return larger and not track.has_given_rate

    def merit(track: Track) -> tuple[float, ...]:
        has_face, place = track.person.face is not None, track.person.place
        return has_face or track.confirmed, ranks[track], has_face, not is_small(track, able), place.confidence

    # A body alone has shown nothing that must be kept, so it gives way to a face.
    patient = next((track for track in able if track.is_patient and track.person.has_shown_skin), None)
    patient = patient or max(able, key=merit, default=None)
    if patient is None:
        return "nobody"
    rivals = [track for track in able if track.present and track.real]
    patient = max((track for track in rivals if ranks[track] > ranks[patient]), key=merit, default=patient)
    equals = [
        patient,
        *(t for t in rivals if t is not patient and ranks[t] == ranks[patient] and _contests(t, patient)),
    ]
    left = [track for track in equals if track.present and not is_small(track, equals)]
    return "two_patients" if len(left) > 1 else left[0] if left else patient


def bystanders(tracks: Sequence[Track], patient: Track | None, age: str | None) -> list[Track]:
    """Everyone else whose face has been seen, apart from prints and toys."""
    others = [track for track in tracks if track is not patient and track.present and track.person.face]
    return [track for track in others if patient is None or not _outsizes(patient.person, track.person, age)]


def rank(person: Person, age: str | None, zone: Box | None) -> int:
    """`age` is None unless the user gave it."""
    if zone is not None and not zone.contains(person.place.cx, person.place.cy):
        return NEVER
    if person.infant is None:
        return IF_ALONE
    if person.is_infant != (age in GROWN_AGES):
        return PREFERRED
    return NEVER if age in INFANT_AGES else IF_ALONE


def _contests(track: Track, patient: Track) -> bool:
    """Someone grown who comes later is a carer. An infant is a twin, if the two have been there together."""
    if track.person.face is None:
        return False
    if track.person.is_infant:
        return patient.present or track.first_seen_s <= patient.person.t_s
    return patient.patient_since_s is None or track.first_seen_s <= patient.patient_since_s


def _outsizes(person: Person, other: Person, age: str | None) -> bool:
    if person.face is None or other.face is None:
        return False
    may_be_younger = other.infant is None or age in ("child", "adolescent")
    return other.face.w < (SMALLEST_YOUNGER_RIVAL if may_be_younger else SMALLEST_RIVAL) * person.face.w
