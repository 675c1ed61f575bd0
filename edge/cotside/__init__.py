"""Heart rate from a camera over a cot: a right number, or no number and the reason."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cotside.cameras import open_source
    from cotside.cameras.frame import Frame
    from cotside.monitor import Monitor
    from cotside.reading import Reading

__all__ = ["Frame", "Monitor", "Reading", "open_source"]
__version__ = "0.1.0"

_HOMES = {"Frame": "cameras.frame", "Monitor": "monitor", "Reading": "reading", "open_source": "cameras"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line can set thread limits before NumPy loads.
    if name not in _HOMES:
        raise AttributeError(f"module 'cotside' has no attribute {name!r}")
    return getattr(import_module(f"cotside.{_HOMES[name]}"), name)
