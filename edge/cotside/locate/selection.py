"""Which of the tracks is the patient. These are pure functions, and docs/patient.md gives the same rule in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from cotside.locate.person import Person
from cotside.locate.tracks import OTHER_AGE, Track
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
    if not able:
        return "nobody"

    def is_print(track: Track, among: Sequence[Track]) -> bool:
        peers = (other.person for other in among if ranks[other] == ranks[track])
        return not track.has_given_rate and any(_outsizes(peer, track.person, age) for peer in peers)

    def merit(track: Track) -> tuple[float, ...]:
        has_face, place = track.person.face is not None, track.person.place
        return has_face or track.confirmed, ranks[track], has_face, not is_print(track, able), place.confidence

    # Whoever has the place keeps it, unless they are only a body. Then someone real of a higher rank takes it.
    holder = next((track for track in able if track.is_patient and track.person.has_shown_skin), max(able, key=merit))
    rivals = [t for t in able if t.present and t.real and (t.person.face or not holder.has_given_rate)]
    best = max((track for track in rivals if ranks[track] > ranks[holder]), key=merit, default=holder)
    equals = [best, *(t for t in rivals if t is not best and ranks[t] == ranks[best] and _contests(t, best))]
    left = [track for track in equals if track.present and not is_print(track, equals)]
    return "two_patients" if len(left) > 1 else left[0] if left else best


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
    if (other.infant or 0) > (person.infant or 0) + OTHER_AGE / 2:  # Looking younger is a reason to be smaller.
        return False
    may_be_younger = other.infant is None or age in ("child", "adolescent")
    return other.face.w < (SMALLEST_YOUNGER_RIVAL if may_be_younger else SMALLEST_RIVAL) * person.face.w
