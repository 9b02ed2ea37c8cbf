"""Moved to `nsebus.derived`."""

from nsebus.derived.bars.tables import DAY_INTERVAL
from nsebus.derived.instruments import INSTRUMENTS
from nsebus.derived.latest import LATEST

__all__ = ["DAY_INTERVAL", "INSTRUMENTS", "LATEST"]
