"""A day of any product, from one set of sizes."""

import re
from datetime import date
from importlib import import_module

from nsebus.base.settings import Feed
from nsebus.simulator.days.day import SimulatedDay, Size

__all__ = ["Size", "make_day"]


def make_day(feed: Feed, day: date, seed: int, size: Size) -> SimulatedDay:
    """By the `make_day` of the module here that has the feed's name, less any version."""
    module = re.sub(r"-v\d+$", "", feed).replace("-", "_")
    made: SimulatedDay = import_module(f"{__package__}.{module}").make_day(feed, day, seed, size)
    return made
