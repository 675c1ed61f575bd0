"""The one rule for who the patient is: by age, and by the cot zone."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from cotside.numerics.boxes import Box

INFANT_AGES = ("neonate", "infant")
GROWN_AGES = ("adolescent", "adult")
INFANT_THRESHOLD = 0.5
# A face narrower than this share of the patient's is a print, a toy, or someone far behind.
# Where the patient may be the smaller of the two, as a child beside a parent is, the bar is lower.
SMALLEST_RIVAL, SMALLEST_YOUNGER_RIVAL = 0.55, 0.38


class Rank(IntEnum):
    """Of the people in view, the one with the highest rank is the patient."""

    NEVER = 0
    IF_ALONE = 1
    PREFERRED = 2


def is_infant(probability: float | None) -> bool:
    return probability is not None and probability >= INFANT_THRESHOLD


@dataclass(frozen=True)
class Rule:
    age: str | None = None  # Only if the user gave it.
    zone: Box | None = None

    @property
    def infants_only(self) -> bool:
        return self.age in INFANT_AGES

    def rank(self, place: Box, infant: float | None) -> Rank:
        """`infant` is the probability of being one, or None where the detector cannot say."""
        if self.zone is not None and not self.zone.contains(place.cx, place.cy):
            return Rank.NEVER
        if infant is None:
            return Rank.IF_ALONE
        if is_infant(infant) != (self.age in GROWN_AGES):
            return Rank.PREFERRED
        return Rank.NEVER if self.infants_only else Rank.IF_ALONE

    def outsizes(self, face: Box, other: Box, infant: float | None) -> bool:
        """Whether `other` is too small to be the patient in place of `face`."""
        may_be_younger = infant is None or self.age in ("child", "adolescent")
        return other.w < (SMALLEST_YOUNGER_RIVAL if may_be_younger else SMALLEST_RIVAL) * face.w
