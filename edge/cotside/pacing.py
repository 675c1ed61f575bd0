"""What the monitor asks of whoever holds the clock."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext


class Pacing:
    """This one never hurries, which makes results repeatable. The service passes one that keeps budgets."""

    # How much work to leave out. From 1 the detector checks a face once a second; from 2 the search for skin stops.
    shed = 0

    def stage(self, name: str) -> AbstractContextManager[object]:
        """Wraps each stage of the work, so that it can be timed."""
        return nullcontext()
