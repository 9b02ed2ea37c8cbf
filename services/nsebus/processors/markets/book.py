"""All that one partition knows of one source: its recent trade dates, and its instruments."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import structlog

from nsebus.base.clock import to_date
from nsebus.processors.logic import Output, Parts
from nsebus.processors.markets._day import Day
from nsebus.processors.markets.directory import Directory
from nsebus.processors.markets.phase import Phase
from nsebus.processors.markets.plan import Plan
from nsebus.processors.markets.rows import Listing, Status
from nsebus.processors.state import pack, unpack

log = structlog.get_logger(__name__)

KEPT_DAYS = 8
_UNPACKED_DAYS = 2
_EXTENDED_CATEGORY = "2"


class Book:
    def __init__(self, source: str) -> None:
        self._source = source
        self.directory = Directory(source)
        self.extended: dict[str, int] = {}
        """The contracts of the extended market, with their expiries."""
        self._days: dict[int, Day | bytes] = {}
        """Least recently fed first. Those at rest are packed, to save memory."""
        self._fed: set[int] = set()
        """Dates that have had input since the last save."""
        self._phases: dict[int, Phase] = {}
        self._dropped: set[int] = set()
        self._leaving: list[Day] = []
        self._refused: int | None = None

    def day(self, trade_date: int, plan: Plan) -> Day | None:
        """None if its state has been dropped: starting afresh would put wrong bars over right ones."""
        if trade_date in self._dropped:
            if trade_date != self._refused:
                date = str(to_date(trade_date))
                log.warning("too old for bars; load it with ingest --source", source=self._source, date=date)
            self._refused = trade_date
            return None
        day = self._unpacked(trade_date) if trade_date in self._days else Day(self._source, trade_date, plan)
        self._days.pop(trade_date, None)
        self._days[trade_date] = day
        self._fed.add(trade_date)
        if len(self._days) > KEPT_DAYS:
            newest = max(self._days)
            self._drop(next(date for date in self._days if date != newest))
        return day

    def add_listings(self, rows: list[Listing]) -> None:
        self.directory.add_listings(rows)
        for row in rows:
            if row.category == _EXTENDED_CATEGORY:
                self.extended[row.instrument] = row.expiry_date or 0
            elif row.category:
                self.extended.pop(row.instrument, None)

    def add_status(self, row: Status) -> None:
        """It comes at no fixed place among this partition's rows, so it must not count as feeding a day."""
        if row.trade_date not in self._dropped:
            self._phases.setdefault(row.trade_date, Phase()).add(row)
        if row.trade_date in self._days:
            self._unpacked(row.trade_date).review()

    def _unpacked(self, trade_date: int) -> Day:
        day = self._days[trade_date]
        if isinstance(day, bytes):
            day = self._days[trade_date] = Day.restore(self._source, trade_date, unpack(day))
        return day

    def _drop(self, trade_date: int) -> None:
        self._leaving.append(self._unpacked(trade_date))
        del self._days[trade_date]
        self._dropped.add(trade_date)
        self.extended = {name: expiry for name, expiry in self.extended.items() if expiry >= min(self._days)}

    def drain(self) -> Iterator[Output]:
        while self._leaving:
            day = self._leaving.pop()
            phase = self._phases.pop(day.trade_date, Phase())
            phase.ended = True
            day.review()
            yield from day.drain(phase)
        unpacked = [each for each in self._days.values() if isinstance(each, Day)]
        for day in unpacked:
            yield from day.drain(self._phases.get(day.trade_date) or Phase())
        yield from self.directory.drain()

    def save(self) -> Parts:
        parts = {}
        busy = self._fed.intersection(list(self._days)[-_UNPACKED_DAYS:])
        for date, day in self._days.items():
            parts[str(date)] = day if isinstance(day, bytes) else pack(day.save())
            if date not in busy:
                self._days[date] = parts[str(date)]
        self._fed.clear()
        book: dict[str, Any] = {
            "directory": self.directory.save(),
            "extended": self.extended,
            "days": list(self._days),
            "phases": [(date, asdict(phase)) for date, phase in self._phases.items()],
            "dropped": sorted(self._dropped),
        }
        return parts | {"book": pack(book)}

    def restore(self, parts: Parts) -> None:
        book = unpack(parts["book"])
        self.directory.restore(book["directory"])
        self.extended = book["extended"]
        self._days = {date: parts[str(date)] for date in book["days"]}
        self._phases = {date: Phase(**phase) for date, phase in book["phases"]}
        self._dropped = set(book["dropped"])
