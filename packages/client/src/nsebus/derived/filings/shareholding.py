"""One record for a company and an as-on date, rebuilt from its filing's rows whenever one comes."""

from collections.abc import Iterator, Mapping
from typing import Any

from nsebus.base.clock import to_date
from nsebus.base.settings import Settings
from nsebus.derived.derivation import Derivation, Output, Records
from nsebus.derived.filings.filing_v1 import read_v1
from nsebus.derived.filings.filing_v2 import read_v2
from nsebus.derived.filings.rows import Fields, Row, Sent, place
from nsebus.derived.filings.tables import PERCENTAGES, SHAREHOLDING, SHARES
from nsebus.derived.identity.names import NameChange, NameHistory
from nsebus.derived.identity.tables import LINKS, Link
from nsebus.derived.packing import pack_text, unpack_text

_READERS = {"v1": read_v1, "v2": read_v2}
_TABLES = {
    "v1": [table + end for table in ("holding", "promoter", "public", "locked-in") for end in ("", "-total")],
    "v2": ["summary", "promoter", "public", "non-public"],
}
_RENAMES = "renames"
"""In the saved state, beside the symbols, which are in capitals."""
_LONG = range(-(2**63), 2**63)
_PCT_PLACES = 6
"""Enough for any filing, and short of a binary float's noise."""


_Period = dict[str, str]
"""By version and source, a filing's rows packed: they are kept for ever, and seldom needed."""


class Shareholding(Derivation):
    """Each company's filings, from either version of Corporate Data."""

    inputs = {f"corporate.{version}.{table}": Row for version in _TABLES for table in _TABLES[version]}  # noqa: RUF012
    outputs = (SHAREHOLDING,)
    consults = (LINKS,)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._companies: dict[str, dict[int, _Period]] = {}
        self._open: dict[tuple[str, int, str], list[Sent]] = {}
        """The filings that have changed since the last drain."""
        self._names = NameHistory(())
        self._renamed: set[str] = set()
        """The symbols whose links have changed since then."""

    def consult(self, tables: Mapping[str, Records]) -> None:
        before = self._names
        self._names = NameHistory.of_companies(map(Link.of, tables[LINKS.name].values()))
        for change in set(before.changes) ^ set(self._names.changes):
            self.must_save = True
            for names in (before, self._names):
                self._renamed |= {
                    change.name,
                    *(each.name for each in names.tenures(change.name, change.day)),
                }

    def apply(self, topic: str, rows: list[Row]) -> None:
        _, version, table = topic.split(".")
        for row in rows:
            self._add(version, table, row)

    def _add(self, version: str, table: str, record: Row) -> None:
        symbol, as_on = record.fields["symbol"], record.fields["as_on_date"]
        if symbol is None or as_on is None:
            return
        period = self._companies.setdefault(symbol, {}).setdefault(as_on, {})
        sender = f"{version} {record.source}"
        if (key := (symbol, as_on, sender)) not in self._open:
            self._open[key] = _unpack_rows(period[sender]) if sender in period else []
        rows = self._open[key]
        place(rows, table, record)
        newest = max(row.trade_date for row in rows if row.table == table)
        rows[:] = [row for row in rows if row.table != table or row.trade_date == newest]

    def drain(self) -> Iterator[Output]:
        changed: set[tuple[str, int]] = set()
        for (symbol, as_on, sender), rows in self._open.items():
            self._companies[symbol][as_on][sender] = pack_text(rows)
            later = [each for each in self._periods(symbol, as_on) if each[1] > as_on]
            changed.update([(symbol, as_on), *(each for each in later if each[1] == later[0][1])])
        changed.update(
            (symbol, as_on) for symbol in self._renamed for as_on in self._companies.get(symbol, ())
        )
        self._open = {}
        self._renamed = set()
        for symbol, as_on in sorted(changed):
            yield SHAREHOLDING.name, f"{symbol}|{to_date(as_on)}", self._record(symbol, as_on)

    def _periods(self, symbol: str, as_on: int) -> list[tuple[str, int]]:
        """Each symbol and as-on date of the company that filed this one, oldest first."""
        found = [
            (name, day)
            for name, start, stop in self._names.tenures(symbol, as_on)
            for day in self._companies.get(name, ())
            if start <= day < stop
        ]
        return sorted(found, key=lambda each: (each[1], each[0] == symbol))

    def _record(self, symbol: str, as_on: int) -> Fields:
        own = _figures(self._companies[symbol][as_on])
        previous: Fields = {}
        previous_as_on = None
        earlier = [each for each in self._periods(symbol, as_on) if each[1] < as_on]
        if earlier:
            its_symbol, previous_as_on = earlier[-1]
            previous = _figures(self._companies[its_symbol][previous_as_on])
        record = own | {
            "symbol": symbol,
            "as_on_date": as_on,
            "previous_as_on_date": previous_as_on,
            "known_at": max(own["filing_known_at"], previous.get("filing_known_at", 0)),
        }
        for name in (*SHARES, *PERCENTAGES):
            now, before = own.get(name), previous.get(name)
            change = None if now is None or before is None else now - before
            record[name], record[f"{name}_change"] = _publishable(now), _publishable(change)
        return record

    def save(self) -> dict[str, Any]:
        companies = {symbol: list(periods.items()) for symbol, periods in self._companies.items()}
        return companies | {_RENAMES: self._names.changes}

    def restore(self, saved: dict[str, Any]) -> None:
        self._names = NameHistory(map(NameChange._make, saved.pop(_RENAMES, ())))
        self._companies = {symbol: dict(periods) for symbol, periods in saved.items()}


def _figures(period: _Period) -> Fields:
    """Where several sources have sent it: the newest day's, then one that reconciles, then the last."""
    candidates = []
    for sender, packed in sorted(period.items()):
        version, _, source = sender.partition(" ")
        rows = _unpack_rows(packed)
        filing = _READERS[version](rows)
        about = {
            "source": source,
            "trade_date": rows[-1].trade_date,
            "company_name": rows[-1].fields["company_name"],
            "holders": filing.holders,
            "reconciled": not filing.problems,
            "problems": filing.problems,
            "filing_known_at": max(row.ts_recv for row in rows),
        }
        candidates.append(filing.figures | about)
    return max(candidates, key=lambda each: (each["trade_date"], each["reconciled"], each["filing_known_at"]))


def _unpack_rows(packed: str) -> list[Sent]:
    return list(map(Sent._make, unpack_text(packed)))


def _publishable(figure: float | None) -> float | None:
    """Sums of nonsense may not fit a long, and must not stop the stream."""
    if isinstance(figure, int):
        return figure if figure in _LONG else None
    return figure and round(figure, _PCT_PLACES)
