"""The locator that stays with the patient: it searches, follows the face, and falls back to skin."""

from __future__ import annotations

import math
from dataclasses import replace
from enum import Enum, auto
from typing import Any

from cotside.cameras.frame import Frame
from cotside.cameras.frozen import altered
from cotside.light.brightness import is_dark
from cotside.locate.cot import Cot
from cotside.locate.detector import Detector, sweep_views
from cotside.locate.face import HEAD, INFANT_REACH, Check, FaceTrack, body_of
from cotside.locate.people import REAL_FACE, Person
from cotside.locate.region import Presence, Region, new_region_id
from cotside.locate.rule import Rank, Rule
from cotside.locate.scene import SceneGrid
from cotside.locate.search import Search
from cotside.locate.skin import CLEAR_SHARE, MIN_SHARE, find_pulsing_skin, pulsing_with
from cotside.locate.tracker import HALF_COVERED, Tracker
from cotside.locate.views import close_view
from cotside.numerics.boxes import Box
from cotside.timing.pacing import Pacing, Shed

TRIAL_S = 10.0  # A window and two readings. Skin with no rate for this long is given up, and a face is doubted.
# While a face is followed, the rest of the frame is swept when it changes, and at least this often.
SWEEP_EVERY_S = 60.0
LIGHT_CHANGE_S = 2.0  # A patient who vanishes in the dark is taken to be there while infrared may yet take over.
ARRIVAL_CELLS = 3  # The smallest face changes this many cells of the scene when it comes or goes.


class State(Enum):
    SEARCHING = auto()
    FACE_ON_TRIAL = auto()  # It has given no rate yet.
    FACE_PULSELESS = auto()  # Its trial is over. It may be a doll's or a print, so skin is looked for elsewhere.
    FACE_PULSING = auto()
    SKIN_ON_TRIAL = auto()  # It has given no rate yet, and may be anything.
    SKIN_PULSING = auto()


class Hindrance(Enum):
    """Why skin that is being followed is not measured."""

    OBSTRUCTED = auto()  # Someone else's head or arm lies over it.
    CONTESTED = auto()  # Someone else has as good a claim to be the patient.


class PatientLocator:
    def __init__(
        self, frame: Frame, detector: Detector, grid: SceneGrid, rule: Rule, crop_size: int, pacing: Pacing
    ) -> None:
        self._detector, self._grid, self._crop_size, self._pacing = detector, grid, crop_size, pacing
        self._cot, self._search = Cot(rule, grid), Search(detector, pacing)
        self._search.hurry(frame.t_s)
        self._state, self._entered_s = State.SEARCHING, frame.t_s
        self._face: FaceTrack | None = None
        self._skin: Tracker | None = None  # It is measured in place of the face, which is still followed.
        self._hindrance: Hindrance | None = None
        self._swept_scene, self._swept_s = grid.latest, -math.inf
        self._views = sweep_views(*frame.colour.shape[1::-1])
        self._next_views: list[Box] = []
        # What the last sweep or reading found. Only the boxes and the crop are renewed on each frame.
        self._known = Region(new_region_id(), zone=rule.zone, patient_id=new_region_id())

    def update(self, frame: Frame) -> Region:
        with self._pacing.stage("sampling"):
            for tracker in filter(None, (self._face.tracker if self._face else None, self._skin)):
                tracker.update(frame)
        if self._face is not None and self._face.is_due(frame.t_s, self._pacing.shed >= Shed.DETECTOR):
            with self._pacing.stage("detector"):
                self._check(frame, self._face)
        elif self._search.is_due(frame.t_s) and (self._search.running or self._begin_sweep()):
            with self._pacing.stage("detector"):
                self._continue_sweep(frame)
        return self._region()

    def after_reading(self, frame: Frame, had_rate: bool) -> Region:
        t_s, cot = frame.t_s, self._cot
        cot.each_second(t_s, self._face)
        trial_over = t_s > self._entered_s + TRIAL_S
        if self._skin is not None:
            if had_rate:
                self._enter(State.SKIN_PULSING, t_s)
                cot.remember_skin(self._skin.box, t_s)
            elif trial_over or self._skin.covered.mean() > HALF_COVERED:
                self._skin = None
                self._start_region(State.FACE_ON_TRIAL if self._face else State.SEARCHING, t_s)
        elif had_rate:
            self._enter(State.FACE_PULSING, t_s)
        elif self._state is State.FACE_ON_TRIAL and trial_over:
            self._enter(State.FACE_PULSELESS, t_s)
        if self._state in (State.SEARCHING, State.FACE_PULSELESS) and self._hindrance is None:
            self._look_for_skin(frame)
        if self._face is not None and not self._search.running and not self._next_views:
            self._next_views = self._views_of_change(frame, self._face)
        self._take_stock(t_s)
        return self._region()

    def light_changed(self, frame: Frame) -> None:
        self._cot.light_changed(self._known.presence in (Presence.SEEN, Presence.HIDDEN, Presence.AMBIGUOUS))
        self._skin = None
        self._search.hurry(frame.t_s)
        self._swept_s = -math.inf
        if self._face is not None:
            self._face.tracker.rekey(frame)
        self._start_region(State.FACE_ON_TRIAL if self._face else State.SEARCHING, frame.t_s)
        self._take_stock(frame.t_s)

    def _region(self) -> Region:
        if self._hindrance is Hindrance.CONTESTED:
            return self._known
        face, skin, boxes = self._face, self._skin, dict[str, Any]()
        if face is not None:
            boxes.update(face=face.face, thorax=face.thorax, head_path=face.tracker.path)
        if self._hindrance is None and skin is not None:
            boxes.update(kind="skin", box=skin.box, crop=skin.crop)
        elif self._hindrance is None and face is not None:
            boxes.update(kind="face", box=face.tracker.box, crop=face.tracker.crop, lost=face.lost)
        return altered(self._known, **boxes)

    def _take_stock(self, t_s: float) -> None:
        """Work out who is where, after anything that may have changed it."""
        cot, face, before = self._cot, self._face, self._known
        followed = self._skin or (face.tracker if face else None)
        hindrance = None
        if face is not None and any(person.real for person in cot.contenders(face)):
            hindrance = Hindrance.CONTESTED
        elif followed is not None and cot.obstructs(followed):
            hindrance = Hindrance.OBSTRUCTED
        if self._hindrance is not None and hindrance is None:
            self._start_region(self._state, t_s)
        self._hindrance = hindrance
        presence = self._presence(t_s)
        # After an empty cot or a contest, whoever is there next may be another patient.
        unsure = (Presence.ABSENT, Presence.AMBIGUOUS)
        patient_id = new_region_id() if before.presence in unsure and presence not in unsure else self._known.patient_id
        self._known = replace(
            self._known,
            presence=presence,
            patient_id=patient_id,
            thorax=cot.lone_thorax if face is None else None,
            others=cot.others,
            carer=cot.carer,
            handled=cot.handled,
        )

    def _presence(self, t_s: float) -> Presence:
        if self._hindrance is not None:
            return Presence.AMBIGUOUS if self._hindrance is Hindrance.CONTESTED else Presence.HIDDEN
        if self._face is not None or self._state is State.SKIN_PULSING:
            return Presence.SEEN
        lights_went_out = is_dark(self._grid.latest) and t_s < self._entered_s + LIGHT_CHANGE_S
        if self._cot.holds_body or (lights_went_out and self._known.presence in (Presence.SEEN, Presence.HIDDEN)):
            return Presence.HIDDEN
        return Presence.UNKNOWN if self._known.presence is Presence.UNKNOWN and self._swept_s < 0 else Presence.ABSENT

    def _enter(self, state: State, t_s: float) -> None:
        self._state, self._entered_s = state, t_s

    def _start_region(self, state: State, t_s: float) -> None:
        self._enter(state, t_s)
        self._known = replace(self._known, id=new_region_id())

    def _check(self, frame: Frame, face: FaceTrack) -> None:
        cot, t_s = self._cot, frame.t_s
        under_hand = cot.home is not None and self._grid.has_hand_on(face.face, cot.home.scene)
        check = face.check(frame, under_hand)
        if check is Check.GONE or cot.rank(face) is Rank.NEVER:
            self._lose_face(frame, face, misjudged=check is not Check.GONE)
        elif check is Check.REPLACED and self._skin is None:
            self._start_region(State.FACE_ON_TRIAL, t_s)
        elif check is Check.SAME:
            cot.remember(face, t_s)

    def _lose_face(self, frame: Frame, face: FaceTrack, misjudged: bool) -> None:
        cot, self._face = self._cot, None
        if misjudged:
            cot.home, self._skin = None, None
            self._known = replace(self._known, patient_id=new_region_id())
        elif cot.home is not None and self._state is State.FACE_PULSING and cot.home.face is not None:
            cot.home = replace(cot.home, own_skin=pulsing_with(self._grid, cot.home.face, self._entered_s))
        if self._skin is None:
            self._start_region(State.SEARCHING, frame.t_s)
        self._search.hurry(frame.t_s)
        self._take_stock(frame.t_s)

    def _views_of_change(self, frame: Frame, face: FaceTrack) -> list[Box]:
        """The views that show what has changed since the last sweep, away from the patient."""
        grid, views = self._grid, self._views
        if frame.t_s - self._swept_s > SWEEP_EVERY_S:
            return views
        changed = grid.changed_since(self._swept_scene) & ~grid.inside(face.face.place(INFANT_REACH))
        if changed.sum() < ARRIVAL_CELLS:
            return []
        return [view for view in views if (changed & grid.inside(view)).sum() >= ARRIVAL_CELLS]

    def _begin_sweep(self) -> bool:
        cot, face = self._cot, self._face
        if face is None:
            last_place = [close_view(cot.home.face)] if cot.home and cot.home.face else []
            self._next_views = last_place + self._views
        if not self._next_views and all(person.confirmed for person in cot.people):
            return False
        if self._next_views:
            self._swept_scene = self._grid.latest
        views, self._next_views = [close_view(person.face) for person in cot.people] + self._next_views, []
        self._search.begin(views, [face.face, body_of(face.face, face.thorax)] if face else [])
        return True

    def _continue_sweep(self, frame: Frame) -> None:
        found = self._search.step(frame)
        if found is None:
            return
        cot, face, t_s = self._cot, self._face, frame.t_s
        self._swept_s = t_s
        cot.take_sweep(found, face, t_s)
        if face is not None:
            better = [p for p in cot.people if p.real and p.in_view and cot.rank(p) > cot.rank(face)]
            if better:
                cot.home, self._swept_s = None, -math.inf
                self._known = replace(self._known, patient_id=new_region_id())
                self._follow(frame, better[0])
        else:
            # Only a sure face is worth leaving skin that gives a rate.
            least = REAL_FACE if self._state is State.SKIN_PULSING else 0.0
            if person := cot.choose([person for person in cot.people if person.face.confidence >= least], t_s):
                self._follow(frame, person)
        self._take_stock(t_s)

    def _follow(self, frame: Frame, person: Person) -> None:
        self._face = FaceTrack(frame, person.face, person.thorax, person.infant, self._detector, self._crop_size)
        self._cot.take_for_patient(person, self._face)
        self._skin = None
        self._start_region(State.FACE_ON_TRIAL, frame.t_s)

    def _look_for_skin(self, frame: Frame) -> None:
        foreign = None if self._pacing.shed >= Shed.SKIN_SEARCH else self._cot.foreign_cells()
        if foreign is None:
            return
        if self._face is not None:  # Its own neck and ears are no reason to leave a face.
            foreign |= self._grid.inside(self._face.face.place(HEAD), body_of(self._face.face, self._face.thorax))
        box = find_pulsing_skin(self._grid, frame.t_s, foreign, CLEAR_SHARE if self._face else MIN_SHARE)
        if box is not None:
            self._skin = Tracker(frame, box, self._crop_size, follow=False)
            self._skin.update(frame)
            self._start_region(State.SKIN_ON_TRIAL, frame.t_s)
