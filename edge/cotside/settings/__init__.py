"""A box's settings."""

from cotside.settings.loading import config_path, exposed_password, load_settings
from cotside.settings.model import Budgets, Settings

__all__ = ["Budgets", "Settings", "config_path", "exposed_password", "load_settings"]
