"""Settings, from `nsebus.toml` and the environment."""

from nsebus.base.settings.loading import load_settings, parse_settings
from nsebus.base.settings.root import Settings
from nsebus.base.settings.source import Feed, Source, Transport

__all__ = ["Feed", "Settings", "Source", "Transport", "load_settings", "parse_settings"]
