"""A day of any product, from one set of sizes."""

from datetime import date
from typing import NamedTuple

from nsebus.base.settings import Feed
from nsebus.simulator.days.corporate import corporate_day
from nsebus.simulator.days.day import FULL_DAY_MINUTES, Day
from nsebus.simulator.days.fo import fo_day
from nsebus.simulator.days.snapshot import snapshot_day
from nsebus.simulator.days.stockwise import stockwise_day


class Size(NamedTuple):
    contracts: int = 2000
    quotes: int = 50_000
    securities: int = 50
    companies: int = 6
    minutes: int = FULL_DAY_MINUTES


def make_day(feed: Feed, day: date, seed: int, size: Size) -> Day:
    if feed == "fo":
        return fo_day(day, seed, contracts=size.contracts, quotes=size.quotes, minutes=size.minutes)
    if feed == "snapshot":
        return snapshot_day(day, seed, securities=size.securities, minutes=size.minutes)
    if feed == "stockwise":
        return stockwise_day(day, seed, securities=size.securities, minutes=size.minutes)
    # A rollup's key has no source, so each version has companies of its own.
    first = 1 if feed == "corporate-v1" else size.companies + 1
    return corporate_day(feed, day, seed, companies=size.companies, first=first, minutes=size.minutes)
