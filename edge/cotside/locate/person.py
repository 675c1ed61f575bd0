"""A person in a picture, and where the parts of their body lie."""

from __future__ import annotations

from dataclasses import dataclass

from cotside.numerics.boxes import Box

INFANT_THRESHOLD = 0.5
# In the face box's units.
HEAD = Box(0, -0.05, 1.4, 1.4)
CHEST = Box(0, 1.3, 1.4, 1.3)
HEAD_AND_TRUNK = Box(0, 0.9, 2.2, 3.2)
# Wherever the person's own hair, shoulders and limbs can be.
INFANT_REACH, GROWN_REACH = Box(0, 2.2, 3.2, 6.5), Box(0, 3.3, 5.0, 9.0)


@dataclass(frozen=True)
class Person:
    face: Box | None = None
    thorax: Box | None = None
    infant: float | None = None  # The probability of being an infant, from a detector that tells ages.
    limb: Box | None = None  # Skin that has given a rate, for someone whose face has not been seen.
    t_s: float = 0.0  # When they were last seen.

    @property
    def is_infant(self) -> bool:
        return self.infant is not None and self.infant >= INFANT_THRESHOLD

    @property
    def has_shown_skin(self) -> bool:
        return self.face is not None or self.limb is not None

    @property
    def body(self) -> Box:
        """The thorax, or else where it should be, or else all that is known of them."""
        body = self.thorax or (self.face.place(CHEST) if self.face else self.limb)
        assert body is not None
        return body

    @property
    def place(self) -> Box:
        return self.face or self.body

    @property
    def areas(self) -> tuple[Box, ...]:
        return (self.face.place(HEAD), self.body) if self.face else (self.body,)

    @property
    def reach(self) -> Box:
        return self.face.place(INFANT_REACH if self.is_infant else GROWN_REACH) if self.face else self.body

    def age_gap(self, other: Person) -> float:
        """Between the two probabilities of being an infant, or 0 where either is unknown."""
        return 0.0 if self.infant is None or other.infant is None else abs(self.infant - other.infant)


NOBODY = Person()
