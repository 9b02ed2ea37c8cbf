"""A simulated day: what the exchange sends and when, beside the truth that it was made from."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from typing import Any, Literal, NamedTuple

from nsebus.base.clock import MINUTE, ist_micros
from nsebus.base.settings import Feed
from nsebus.simulator.days.trading import Traded, TradingHours

FULL_DAY_MINUTES = 375
USER = "SIMULATED"
FoVersion = Literal["1.1", "1.11"]
"""The specified version, or what others have seen of today's."""


class Size(NamedTuple):
    contracts: int = 2000
    quotes: int = 50_000
    securities: int = 50
    companies: int = 6
    minutes: int = FULL_DAY_MINUTES
    fo_version: FoVersion = "1.1"
    changes_from: date | None = None
    """The first day of a week in which instruments change."""


class Batch(NamedTuple):
    at: int
    """When it is sent, in UTC microseconds."""
    data: bytes
    stream: str | None = None
    numbers: range = range(0)
    """The sequence numbers of its messages."""


class File(NamedTuple):
    at: int
    path: str
    """From the top of the server."""
    data: bytes
    stream: str | None = None
    """The series of files that it is one of."""
    records: int = 0


Event = Batch | File


@dataclass
class SimulatedDay:
    feed: Feed
    date: date
    batches: list[Batch] = field(default_factory=list)
    files: list[File] = field(default_factory=list)
    """A file product's files, or Corporate v2's attachments."""
    counts: Counter[str] = field(default_factory=Counter)
    """How many records each decoded topic should get, by its name without the prefix."""
    traded: dict[str, Traded] = field(default_factory=dict)
    """By instrument: those that traded, and the indices."""
    filings: list[dict[str, Any]] = field(default_factory=list)
    """The figures that each filing adds up to, by the shareholding rollup's names."""
    results: list[dict[str, Any]] = field(default_factory=list)
    """The last revision of each result, with its `segments`."""

    @property
    def capture(self) -> bytes:
        return b"".join(batch.data for batch in self.batches)


def session_of(day: date, minutes: int) -> TradingHours:
    opens = ist_micros(day, time(9, 15))
    return TradingHours(opens, opens + minutes * MINUTE)


def weekday_from(day: date, step: int) -> date:
    """The next weekday for a step of 1, and the previous one for -1."""
    day += timedelta(days=step)
    return day if day.weekday() < 5 else weekday_from(day, step)
