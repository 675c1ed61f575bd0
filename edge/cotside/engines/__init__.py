"""Running the two networks: one interface, and one file a back end."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

import numpy as np

Shapes = Mapping[str, tuple[int, ...]]
STATE, NEXT_STATE = "state", "next_state"


class Engine(Protocol):
    """One network with one data input. An engine keeps the recurrent state, if the network has one."""

    @property
    def inputs(self) -> Shapes: ...
    @property
    def outputs(self) -> Shapes: ...

    def run(self, data: np.ndarray, remember: bool = False) -> dict[str, np.ndarray]:
        """With `remember`, start from the kept state and keep the next. Without, start from zeros and keep nothing."""
        ...

    def forget(self) -> None:
        """Set the kept state to zeros."""
        ...

    def close(self) -> None: ...


def data_input(inputs: Shapes) -> str:
    return next(name for name in inputs if name != STATE)
