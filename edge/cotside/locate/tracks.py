"""Everyone at the cot, followed over time. This is the only place that decides whether two sightings are one person.

It is a tracker in the manner of SORT (Bewley et al. 2016): match by one cost, update, and age out. People here lie or
sit still, so the prediction is that they are where they were. It departs from SORT in one way: someone whom the
detector misses is still present for as long as their place in the scene looks the same.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cotside.locate.arms import RENEWAL_UNDER_ARM
from cotside.locate.detector import FACE_THRESHOLD, belongs, is_part_of, same_place
from cotside.locate.person import HEAD_AND_TRUNK, Person
from cotside.locate.scene import SceneGrid
from cotside.numerics.boxes import Box, blend, distance

CONFIRMED = 2  # Sightings. One alone may be a fold in a blanket.
MEMORY = 6  # The age and the thorax are means over about this many sightings.
OTHER_AGE = 0.5  # Two probabilities of being an infant that are this far apart are not one person's.
OTHER_SIZE = 1.5  # Nor are two faces of which one is this many times as wide. A turn of the head does less.
# How long a missing patient's place is kept: longer than a nappy change, and than their alarms take to end.
KEPT_S = 125.0
RELIGHT_S = 1.0  # The camera takes up to this long to change to infrared, and people may seem to leave meanwhile.

new_track_id = itertools.count(1).__next__


@dataclass(eq=False)
class Track:
    person: Person  # All that is known of them: the face stays where it was last seen.
    first_seen_s: float
    scene: np.ndarray | None  # The scene at the last sighting. None once it can no longer be compared.
    settled_place: Box
    settled_scene: np.ndarray  # The scene when they came to that place. Skin that has come since is someone else's.
    id: int = 0  # It changes after an absence, as whoever comes back may be another.
    seen: Person | None = None  # What the last look for them found.
    present: bool = True
    missing_s: float = 0.0
    sightings: int = 0
    sure: bool = False  # The detector has been sure of them, or they have shown a pulse.
    patient_since_s: float | None = None
    own_skin: np.ndarray | None = None  # Once the face has given a rate: the cells that pulsed with it.

    @property
    def is_patient(self) -> bool:
        return self.patient_since_s is not None

    @property
    def confirmed(self) -> bool:
        return self.sightings >= CONFIRMED

    @property
    def real(self) -> bool:
        """Enough of a person to count as a carer, or to contest the patient's place."""
        return self.confirmed and self.sure

    @property
    def has_given_rate(self) -> bool:
        return self.own_skin is not None

    @property
    def face_in_view(self) -> Box | None:
        return self.seen.face if self.seen else None


class Tracks:
    """`all` holds everyone who is present, and a patient who has lately left."""

    def __init__(self, grid: SceneGrid) -> None:
        self._grid = grid
        self.all: list[Track] = []

    def update(self, found: Sequence[Person], t_s: float, followed: Track | None = None) -> None:
        """Take all that a sweep has found. It looked for everyone but the one who is `followed`."""
        pairs = [(cost, t, p) for t in self.all for p in found if (cost := self._cost(t, p, t is followed))]
        missed, new = [track for track in self.all if track is not followed], list(found)
        matched: list[Track] = []
        for _, track, person in sorted(pairs, key=lambda pair: pair[0]):
            if track not in matched and person in new:
                matched.append(track)
                new.remove(person)
                self._see(track, person)
        for track in missed:
            if track not in matched:
                self.miss(track, displaced=any(_in_place(track.person, other.person) for other in matched))
        for person in new:
            if not any(track.present and _is_part(person, track.person) for track in self.all):
                self._add(person, t_s)

    def confirm(self, track: Track, person: Person, same_picture: bool) -> bool:
        """Whether the face in a followed crop is still this person's. A crop that has not changed vouches for it."""
        if same := same_picture or _alike(track.person, person):
            self._see(track, person)
        return same

    def note_pulse(self, track: Track | None, limb: Box, t_s: float) -> Track:
        """Skin has given a rate. It stands for the patient where no face has been seen, and else keeps their place."""
        person = Person(limb=limb, t_s=t_s)
        track = track or self._add(person, t_s)
        if track.person.face is None:
            self._see(track, person)
        track.missing_s = 0.0
        return track

    def miss(self, track: Track, displaced: bool = False) -> None:
        """The detector has looked, and not found them. It may have found someone else in their place."""
        track.seen = None
        track.present = self._lies_there(track)
        glimpsed = track.person.face is not None and not track.confirmed
        has_left = displaced or not track.present
        if glimpsed or (has_left and not track.is_patient):
            self.all.remove(track)

    def age(self, seen_empty: bool) -> None:
        """Call it for each second in which there was light. `seen_empty` is said of the patient's place."""
        for track in list(self.all):
            if track.seen is None:
                self.miss(track)
            elif track.seen.face:  # A new sheet round a face in view stops looking like a hand in the end.
                change = self._grid.latest - track.settled_scene
                track.settled_scene = track.settled_scene + RENEWAL_UNDER_ARM * change
            # An infant under a blanket stays the patient. A grown patient's body may well be out of the picture.
            missing = track.is_patient and (seen_empty if track.person.is_infant else track.seen is None)
            track.missing_s = track.missing_s + 1 if missing else 0.0
        self.all = [track for track in self.all if track.missing_s <= KEPT_S]

    def light_changed(self, after_gap: bool) -> None:
        """Scenes in two lights cannot be compared, so whoever was there is taken to be there still.

        After a long gap that is too bold, and those who were in view must be found again.
        """
        for track in self.all:
            track.present = track.present or track.missing_s <= RELIGHT_S
            track.scene = self._grid.latest if track.present and not (after_gap and track.face_in_view) else None
            track.settled_scene = self._grid.latest

    def _cost(self, track: Track, person: Person, followed: bool) -> tuple[float, ...] | None:
        """None if they cannot be one. Who has stayed is matched first, then who has moved, then who has come back."""
        known, in_place = track.person, _in_place(track.person, person)
        if not _alike(known, person):
            return None
        # A face that has been there all along, unnoticed, belongs with the skin that was read in its stead.
        overlooked = known.limb is not None and self._grid.looks_as_before(person.place, track.settled_scene)
        if not in_place and (followed or person.face is None or (self._lies_there(track) and not overlooked)):
            return None
        return not track.present, not in_place, not track.is_patient, distance(known.place, person.place)

    def _lies_there(self, track: Track) -> bool:
        """Whether their place looks as it did. A patient's or an infant's face may have been covered since."""
        person, scene = track.person, track.scene
        by_body = track.is_patient or (person.is_infant and person.thorax is not None)
        areas = (person.body,) if by_body else person.areas
        return scene is not None and all(self._grid.looks_as_before(area, scene) for area in areas)

    def _add(self, person: Person, t_s: float) -> Track:
        scene = self._grid.latest
        self.all.append(track := Track(person, t_s, scene, person.place, scene, new_track_id()))
        self._see(track, person)
        return track

    def _see(self, track: Track, person: Person) -> None:
        # A sweep takes seconds, and they may have gone since it saw them.
        known, scene = track.person, self._grid.at(person.t_s)
        if not track.present:
            track.id = new_track_id()
        track.sightings += 1
        share = 1 / min(track.sightings, MEMORY)
        infant = person.infant if known.infant is None else known.infant
        if infant is not None and person.infant is not None:
            infant += share * (person.infant - infant)
        thorax = person.thorax or (known.thorax if _in_place(known, person) else None)
        if person.thorax and known.thorax and same_place(person.thorax, known.thorax):
            thorax = blend([known.thorax, person.thorax], [1 - share, share])
        face = person.face or known.face
        track.person = Person(face, thorax, infant, None if face else person.limb or known.limb, person.t_s)
        if not (known.has_shown_skin and same_place(track.settled_place, track.person.place)):
            track.settled_place, track.settled_scene = track.person.place, scene
        track.sure = track.sure or person.face is None or person.face.confidence >= FACE_THRESHOLD
        track.seen, track.scene, track.present, track.missing_s = person, scene, True, 0.0


def _in_place(known: Person, person: Person) -> bool:
    if known.face and person.face and distance(known.face, person.face) < known.face.w:
        return True
    if not known.face and person.face and (belongs(known.body, person.face) or same_place(known.body, person.face)):
        return True
    return same_place(known.body, person.body)


def _alike(known: Person, person: Person) -> bool:
    """Age and size are judged together, since a parent who leans over a child may differ only a little in each."""
    size = math.log(person.face.w / known.face.w) if known.face and person.face else 0.0
    return math.hypot(known.age_gap(person) / OTHER_AGE, size / math.log(OTHER_SIZE)) < 1


def _is_part(person: Person, owner: Person) -> bool:
    """Whether what was taken for someone new is only the `owner`'s lap, fist or bib."""
    face, own = person.face, owner.face
    if face is None or own is None:
        return face is None and bool(owner.reach.contains(person.body.cx, person.body.cy))
    if person.is_infant and not owner.is_infant:  # An infant may lie on a parent's chest.
        return False
    on_body = OTHER_SIZE * face.w < own.w and own.place(HEAD_AND_TRUNK).contains(face.cx, face.cy)
    return on_body or (is_part_of(person, owner) and person.age_gap(owner) < OTHER_AGE)
