"""What is known of the cot: who else is there, where the patient lay, and so who may be taken for the patient."""

from __future__ import annotations

from dataclasses import replace

import cv2
import numpy as np

from cotside.locate.arms import ArmWatch
from cotside.locate.detector import Patient, central_score, is_part_of, same_place
from cotside.locate.face import HEAD, OTHER_AGE, SLIGHTLY_COVERED, FaceTrack, body_of, reach_of
from cotside.locate.home import MEMORY_S, Home
from cotside.locate.people import REAL_FACE, Person, after_sweep
from cotside.locate.rule import Rank, Rule, is_infant
from cotside.locate.scene import SceneGrid
from cotside.locate.skin import is_pulsing
from cotside.locate.tracker import GOOD_MATCH, Tracker
from cotside.numerics.boxes import Box

ESTABLISHED_S = 3.0  # A face that has stayed this long is the patient's.
OBSTRUCTED = 0.25  # The share of the patient's skin that another's head or arm may hide.
TOUCH = Box(0, 0.9, 2.2, 3.2)  # The head and trunk, in the face box's units.


class Cot:
    def __init__(self, rule: Rule, grid: SceneGrid) -> None:
        self.rule, self._grid = rule, grid
        self.home: Home | None = None
        self.people: list[Person] = []
        self.lone_thorax: Box | None = None  # A chest with no face, which may be the patient's.
        self._thorax_scene = grid.latest
        self._arms = ArmWatch(grid)

    @property
    def others(self) -> tuple[Box, ...]:
        return (*(area for person in self._strangers() for area in person.areas), *self._arms.areas)

    @property
    def handled(self) -> bool:
        return bool(self._arms.areas)

    @property
    def carer(self) -> bool:
        return self.handled or any(person.real and not is_infant(person.infant) for person in self._strangers())

    @property
    def holds_body(self) -> bool:
        return self.lone_thorax is not None or (self.home is not None and self.home.holds_body(self._grid))

    def rank(self, person: Person | FaceTrack) -> Rank:
        return self.rule.rank(person.face, person.infant)

    def take_sweep(self, found: list[Patient], patient: FaceTrack | None, t_s: float) -> None:
        if patient is not None:  # The patient's own ear, fist or bib is nobody else.
            found = [seen for seen in found if seen.face is None or not _is_part_of(seen, patient)]
        self.people = after_sweep(self.people, found, self._grid, t_s, patient is not None and not patient.lost)
        if patient is not None:
            self._forget_small_faces(patient)
        chests = [
            seen.thorax
            for seen in found
            if seen.face is None
            and seen.thorax is not None
            and self.rule.rank(seen.thorax, seen.infant) > Rank.NEVER
            and not any(reach_of(p.face, p.infant).contains(seen.thorax.cx, seen.thorax.cy) for p in self.people)
        ]
        if chests and patient is None:
            self.lone_thorax, self._thorax_scene = chests[0], self._grid.latest
        elif self.lone_thorax and not self._grid.looks_as_before(self.lone_thorax, self._thorax_scene):
            self.lone_thorax = None  # Merely missing it in one sweep is not enough.

    def each_second(self, t_s: float, patient: FaceTrack | None) -> None:
        home = self.home
        last_seen = patient or home
        if last_seen is not None and last_seen.face is not None:
            self._arms.update(reach_of(last_seen.face, last_seen.infant), last_seen.face.place(TOUCH))
        else:
            self._arms.update(None, None)
        self.people = [
            replace(person, proven=True) if not person.real and is_pulsing(self._grid, person.face, t_s) else person
            for person in self.people
        ]
        # An infant under a blanket stays the patient, however long a parent sits beside them.
        stale = home is not None and t_s - home.seen_s > MEMORY_S
        if home is not None and stale and not (is_infant(home.infant) and home.holds_body(self._grid)):
            self.home = None

    def light_changed(self, body_was_there: bool) -> None:
        """Scenes in two lights cannot be compared, so whatever was there before is taken to be there still."""
        scene = self._thorax_scene = self._grid.latest
        self.home = self.home and replace(self.home, scene=scene, last_scene=scene, vacated=not body_was_there)
        self.people = [replace(person, scene=scene) for person in self.people]
        self._arms = ArmWatch(self._grid)

    def remember(self, patient: FaceTrack, t_s: float) -> None:
        """The scene is kept from when the patient settled here, so that a hand that came since stays a stranger's."""
        face, home = patient.face, self.home
        if t_s - patient.anchored_s <= ESTABLISHED_S:
            return
        if home is None or home.face is None or not same_place(face, home.face):
            home = Home(face, face, self._grid.latest, self._grid.latest, t_s)
        self.home = replace(
            home,
            body=body_of(face, patient.thorax),
            last_scene=self._grid.latest,
            seen_s=t_s,
            infant=patient.infant,
            vacated=False,
        )

    def remember_skin(self, skin: Box, t_s: float) -> None:
        scene = self._grid.latest
        self.home = replace(self.home or Home(None, skin, scene, scene, t_s), seen_s=t_s)

    def choose(self, candidates: list[Person], t_s: float) -> Person | None:
        """The best of those who may be the patient, while no face is being followed."""
        rows, columns = self._grid.shape
        width, height = columns * self._grid.cell, rows * self._grid.cell
        able = [person for person in candidates if person.in_view and self._may_be_patient(person, t_s)]

        def merit(person: Person) -> tuple[Rank, bool, bool, float]:
            face, rank = person.face, self.rank(person)
            small = any(self.rank(p) == rank and self.rule.outsizes(p.face, face, person.infant) for p in able)
            return rank, not small, person.real or face.confidence >= REAL_FACE, central_score(face, width, height)

        return max(able, key=merit, default=None)

    def take_for_patient(self, person: Person, patient: FaceTrack) -> None:
        self.people = [replace(other, beside_patient=other.in_view) for other in self.people if other is not person]
        self.lone_thorax = None
        self._forget_small_faces(patient)

    def contenders(self, patient: FaceTrack) -> list[Person]:
        """Those with as good a claim as the patient's, or a better one. Someone grown who comes later is a carer."""
        rank = self.rank(patient)
        return [
            person
            for person in self.people
            if self.rank(person) > rank
            or (self.rank(person) == rank and (is_infant(person.infant) or person.first_seen_s <= patient.found_s))
        ]

    def obstructs(self, skin: Tracker) -> bool:
        """Whether someone else's head or arm lies over `skin`, and would lend it their pulse."""
        over = self._grid.inside(*(person.face.place(HEAD) for person in self._strangers() if person.in_view))
        # A patient who shifts also changes the scene, but then the tracker still sees what it did.
        if self.handled and (skin.match < GOOD_MATCH or skin.covered.mean() > SLIGHTLY_COVERED):
            over |= self._arms.cells
        return bool(over[self._grid.middle(skin.box)].mean() > OBSTRUCTED)

    def foreign_cells(self) -> np.ndarray | None:
        """The cells whose skin cannot be the patient's. None if no skin at all can be trusted."""
        grid, home = self._grid, self.home
        own = home.own_skin if home else None
        # Nothing in a picture tells an infant's limb from an adult's hand, unless it pulsed with the infant's face.
        if own is None and self.rule.infants_only:
            return None
        if own is None:
            foreign = grid.inside(*(reach_of(person.face, person.infant) for person in self._strangers()))
        else:
            foreign = cv2.dilate(own.astype(np.uint8), np.ones((3, 3), np.uint8)) == 0
        foreign |= self._arms.cells
        if home is not None:
            foreign |= grid.changed_since(home.scene)
        return foreign if self.rule.zone is None else foreign | ~grid.inside(self.rule.zone)

    def _forget_small_faces(self, patient: FaceTrack) -> None:
        """A print, a toy or someone far behind is neither a rival nor a carer."""
        self.people = [
            person
            for person in self.people
            if self.rank(person) > self.rank(patient)
            or not self.rule.outsizes(patient.face, person.face, person.infant)
        ]

    def _strangers(self) -> list[Person]:
        """Whoever is known not to be the patient."""
        home = self.home
        return [
            person
            for person in self.people
            if person.beside_patient or self.rank(person) is Rank.NEVER or (home and not _same_age(person, home))
        ]

    def _may_be_patient(self, person: Person, t_s: float) -> bool:
        home, rank = self.home, self.rank(person)
        if rank is Rank.NEVER or home is None:
            return rank > Rank.NEVER
        if not _same_age(person, home):
            return rank > self.rule.rank(person.face, home.infant)
        if person.beside_patient:  # A twin is the only patient left once the other has been lifted out.
            return is_infant(person.infant) and not home.holds_body(self._grid)
        return t_s - home.seen_s > MEMORY_S or home.admits(person.face, self._grid)


def _same_age(person: Person, home: Home) -> bool:
    return (
        person.infant is None
        or home.infant is None
        or abs(person.infant - home.infant) < OTHER_AGE / 2
        or (is_infant(person.infant) == is_infant(home.infant))
    )


def _is_part_of(seen: Patient, patient: FaceTrack) -> bool:
    """An adult who leans over the patient lies in the same place, but has the larger face."""
    assert seen.face is not None
    face = patient.face
    if same_place(seen.face, face) or is_part_of(seen, Patient(face, patient.thorax, patient.infant)):
        return True
    on_body = face.place(TOUCH).contains(seen.face.cx, seen.face.cy)
    return bool(on_body and seen.face.w < 0.8 * face.w)
