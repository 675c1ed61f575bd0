"""A box's settings."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cotside.settings.loading import config_path, exposed_password, load_settings
    from cotside.settings.model import Budgets, Settings

__all__ = ["Budgets", "Settings", "config_path", "exposed_password", "load_settings"]


def __getattr__(name: str) -> Any:
    # Imported on first use, because the installer needs `address` where another machine's libraries cannot load.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{'model' if name in ('Budgets', 'Settings') else 'loading'}"), name)
