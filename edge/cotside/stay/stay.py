"""One patient's time in the bed."""

from __future__ import annotations

from dataclasses import dataclass, replace

from cotside.reading import Reading
from cotside.stay.alarms import Alarms

UNSET_AGE = (
    "no age is set, so an adult may be read as the patient, under a neonate's alarm limits; "
    "give --age, or age in the settings file"
)


@dataclass(frozen=True)
class Stay:
    """It outlasts an empty cot and a restart."""

    id: str  # Random, with nothing of the patient in it.
    age: str | None  # None if nobody set it.
    alarms: Alarms  # With the limits in force.

    def take(self, reading: Reading) -> Reading:
        """Judge a reading, and return it as this stay's."""
        self.alarms.update(reading)
        return replace(reading, stay=self.id)
