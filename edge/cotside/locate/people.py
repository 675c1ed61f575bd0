"""Everyone whom the sweeps have found, apart from the face that is being followed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cotside.locate.detector import Patient, same_place
from cotside.locate.face import HEAD, body_of
from cotside.locate.scene import SceneGrid
from cotside.numerics.boxes import Box

CONFIRMED = 2  # Sightings. One alone may be a fold in a blanket.
# A face that scores less was found only because a thorax vouched for it, and must show a pulse to count as someone.
REAL_FACE = 0.85
SETTLED = 3  # Someone seen this often is still there, with the face hidden, for as long as their place looks the same.
AGE_MEMORY = 4  # The probability of being an infant is the mean of about this many sightings.


@dataclass(frozen=True)
class Person:
    face: Box
    thorax: Box | None
    infant: float | None
    scene: np.ndarray  # As it looked at the last sighting.
    first_seen_s: float
    sightings: int = 1
    in_view: bool = True  # Whether the last sweep saw the face.
    beside_patient: bool = False  # Seen while the patient's face was too, and so someone else.
    proven: bool = False  # The face has shown a pulse, or an earlier sighting was sure.

    @property
    def confirmed(self) -> bool:
        return self.sightings >= CONFIRMED

    @property
    def real(self) -> bool:
        """Enough of a person to count as a carer, or to contest the patient's place."""
        return self.confirmed and (self.proven or self.face.confidence >= REAL_FACE)

    @property
    def areas(self) -> tuple[Box, Box]:
        return self.face.place(HEAD), body_of(self.face, self.thorax)


def after_sweep(
    known: list[Person], found: list[Patient], grid: SceneGrid, t_s: float, patient_in_view: bool
) -> list[Person]:
    people, unseen = [], list(known)
    for sighting in found:
        if sighting.face is None:
            continue
        person = Person(
            sighting.face, sighting.thorax, sighting.infant, grid.latest, t_s, beside_patient=patient_in_view
        )
        before = next((other for other in unseen if same_place(other.face, sighting.face)), None)
        if before is not None:
            unseen = [other for other in unseen if other is not before]
            person = _seen_again(before, person)
        people.append(person)
    stayed = [p for p in unseen if p.sightings >= SETTLED and all(grid.looks_as_before(a, p.scene) for a in p.areas)]
    return people + [replace(person, in_view=False) for person in stayed]


def _seen_again(before: Person, now: Person) -> Person:
    sightings, infant = before.sightings + 1, now.infant
    if infant is not None and before.infant is not None:
        infant = before.infant + (infant - before.infant) / min(sightings, AGE_MEMORY)
    return replace(
        now,
        infant=infant,
        first_seen_s=before.first_seen_s,
        sightings=sightings,
        proven=before.proven or before.real,
        beside_patient=before.beside_patient or now.beside_patient,
    )
