"""Heart rate from a camera over a cot: a right number, or no number and the reason."""

from __future__ import annotations

import os
import sys
import warnings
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


def _switch_off_telemetry() -> None:
    """ONNX Runtime reports to Microsoft unless this variable is set as it loads. Its API for that comes too late."""
    switch = "ORT_DISABLE_TELEMETRY"
    was_off = os.environ.get(switch, "").strip().lower() in ("1", "true", "yes", "y", "on")
    os.environ[switch] = "1"
    if sys.modules.get("onnxruntime") and not was_off:
        warnings.warn(
            "onnxruntime was imported before cotside, so its telemetry is on and may report to Microsoft; "
            f"import cotside first, or start the program with {switch}=1",
            RuntimeWarning,
            stacklevel=3,
        )


# This is the one variable that is set at import. Only an import comes before every command and every use of the API,
# and child processes inherit the result.
_switch_off_telemetry()
