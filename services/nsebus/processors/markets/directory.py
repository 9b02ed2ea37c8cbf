"""One source's instruments in one partition: what each is, and its newest quote."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from nsebus.bus.derived.markets import INSTRUMENTS, LATEST
from nsebus.processors.logic import Output
from nsebus.processors.markets.rows import FACTS, NORMAL, PUBLISHED, Listing, Quote


@dataclass(slots=True)
class _Entry:
    expiry: int | None
    listing_version: int = 0
    quote_version: int = 0
    deleted: bool = False
    master: Listing | None = None
    change: Listing | None = None
    quote: Quote | None = None

    def listings(self) -> list[Listing]:
        """Oldest first."""
        return sorted(filter(None, (self.master, self.change)), key=_arrival)


class Directory:
    def __init__(self, source: str) -> None:
        self._source = source
        self.today = 0
        """The newest trade date that any shard has seen."""
        self._entries: dict[str, _Entry] = {}
        self._listed: set[str] = set()
        self._quoted: set[str] = set()

    def advance(self, trade_date: int) -> None:
        if trade_date <= self.today:
            return
        self.today = trade_date
        for instrument, entry in list(self._entries.items()):
            if entry.expiry is not None and entry.expiry < trade_date:
                del self._entries[instrument]
                if entry.listing_version:
                    self._listed.add(instrument)
                if entry.quote:
                    self._quoted.add(instrument)

    def add_listings(self, rows: Iterable[Listing]) -> None:
        for row in rows:
            entry = self._entry(row.instrument, row.expiry_date)
            if entry is None:
                self._listed.add(row.instrument)
                continue
            if (rival := entry.change if row.change else entry.master) and _is_stale(row, rival):
                continue
            if row.change:
                entry.change = row
            else:
                entry.master = row
            entry.listing_version += 1
            self._listed.add(row.instrument)
            newest = entry.listings()[-1]
            was_deleted, entry.deleted = entry.deleted, bool(newest.deleted) or newest.change == "DELETED"
            if entry.quote and entry.deleted != was_deleted:
                self._quoted.add(row.instrument)

    def add_quotes(self, quotes: Iterable[Quote]) -> None:
        for quote in quotes:
            if quote.market_type not in NORMAL:
                continue
            entry = self._entries.get(quote.instrument) or self._entry(quote.instrument, quote.expiry_date)
            if entry:
                if entry.quote and not _is_newer(quote, entry.quote):
                    continue
                entry.quote = quote
                entry.quote_version += 1
            self._quoted.add(quote.instrument)

    def _entry(self, instrument: str, expiry: int | None) -> _Entry | None:
        """None if it has expired. It still gets the tombstone that a later turn of the date would give."""
        if instrument not in self._entries and (expiry is None or expiry >= self.today):
            self._entries[instrument] = _Entry(expiry)
        return self._entries.get(instrument)

    def drain(self) -> Iterator[Output]:
        listed, quoted, self._listed, self._quoted = self._listed, self._quoted, set(), set()
        for instrument in listed:
            entry = self._entries.get(instrument)
            row = _instrument(entry) if entry and not entry.deleted else None
            yield INSTRUMENTS.name, f"{self._source}|{instrument}", row
        for instrument in quoted:
            entry, row = self._entries.get(instrument), None
            if entry and entry.quote and not entry.deleted:
                row = (*entry.quote[:PUBLISHED], entry.quote_version)
            yield LATEST.name, f"{self._source}|{instrument}", row

    def save(self) -> dict[str, Any]:
        entries = {
            name: (e.expiry, e.listing_version, e.quote_version, e.deleted, e.master, e.change, e.quote)
            for name, e in self._entries.items()
        }
        return {"today": self.today, "entries": entries}

    def restore(self, saved: dict[str, Any]) -> None:
        self.today = saved["today"]
        for instrument, (*plain, master, change, quote) in saved["entries"].items():
            entry = self._entries[instrument] = _Entry(*plain)
            entry.master, entry.change = (row and Listing._make(row) for row in (master, change))
            entry.quote = quote and Quote._make(quote)


def _arrival(row: Listing) -> tuple[int, int]:
    return row.trade_date, row.raw_offset


def _is_stale(row: Listing, rival: Listing) -> bool:
    if row.trade_date != rival.trade_date:
        return row.trade_date < rival.trade_date
    return row.late and (row.sequence or 0) < (rival.sequence or 0)


def _is_newer(quote: Quote, rival: Quote) -> bool:
    if quote.trade_date != rival.trade_date:
        return quote.trade_date > rival.trade_date
    if quote.late and (quote.sequence or 0) < (rival.sequence or 0):
        return False
    if quote.ts_event != rival.ts_event:
        return (quote.ts_event or 0) > (rival.ts_event or 0)
    return (quote.total_quantity or 0) >= (rival.total_quantity or 0)


def _instrument(entry: _Entry) -> tuple[Any, ...]:
    listings = entry.listings()
    older, newer = listings[0], listings[-1]
    facts = (old if new is None else new for old, new in zip(older[FACTS:], newer[FACTS:], strict=True))
    return (newer.source, newer.trade_date, newer.instrument, *facts, entry.listing_version)
