"""Derived topics as they stood: the processors' own derivations, run over what had been decoded by then."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from itertools import groupby, pairwise
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from nsebus.avro.rows import field_names
from nsebus.avro.schema import ENVELOPE
from nsebus.base.calendar import is_mock_day
from nsebus.base.clock import DAY, IST, IST_OFFSET, start_of, to_date, to_days, to_micros
from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings
from nsebus.derived.actions.derivation import ACTIONS, Actions
from nsebus.derived.derivation import Derivation, Record, SourceDates
from nsebus.derived.filings.results import Results
from nsebus.derived.filings.shareholding import Shareholding
from nsebus.derived.filings.tables import RESULTS, SHAREHOLDING
from nsebus.derived.identity.derivation import Links
from nsebus.derived.identity.names import outdated_before
from nsebus.derived.identity.tables import LINKS, Link, key_of
from nsebus.derived.instruments import INSTRUMENTS, Instruments
from nsebus.derived.latest import Latest
from nsebus.derived.open_interest import LatestOpenInterest
from nsebus.derived.rows import LISTINGS, MASTERS, OTHER_NAMES
from nsebus.feeds.catalogue import SPEC_BY_TOPIC
from nsebus.reader.arrow import ArrowTable, native_records, native_rows
from nsebus.reader.columns import Columns
from nsebus.reader.days import refusal
from nsebus.reader.history import Answer, Query
from nsebus.reader.selection import Selection
from nsebus.reader.stream import declared_topic

Read = Callable[[str, Query], Answer]
"""Gives a topic's records, with decimal prices and every name taken literally."""
Standing = dict[str, dict[str, dict[str, Any]]]
"""By table and key, each record's native fields."""

DERIVATION_OF: Mapping[str, type[Derivation]] = {
    ACTIONS.name: Actions,
    INSTRUMENTS.name: Instruments,
    RESULTS.name: Results,
    SHAREHOLDING.name: Shareholding,
}
_LOOK_BACK = timedelta(days=31)
"""How far before the moment a whole master, or a contract's last close, is looked for."""
_COUNTS = "fo.message-count"
_CLOSES = "fo.eod"
_SNAPSHOT_MASTER = "snapshot.security"
_SHOWS_WHOLE = {"fo.contract": _COUNTS, _SNAPSHOT_MASTER: _SNAPSHOT_MASTER}
"""By a master's topic, the one that says whether it came whole."""
_BEFORE_THE_OPEN = {*MASTERS, _COUNTS, LINKS.name} - {_SNAPSHOT_MASTER}
_ENVELOPE = [column["name"] for column in ENVELOPE]


@dataclass(frozen=True)
class AsOf:
    """The end of a trade date, or a time on it."""

    day: date
    moment: datetime | None = None

    @classmethod
    def parse(cls, given: date | datetime | str) -> "AsOf":
        """A time is in IST unless it has a zone."""
        if isinstance(given, str):
            text = given.strip()
            try:
                given = (
                    date.fromisoformat(text)
                    if len(text) <= len("2025-11-14")
                    else datetime.fromisoformat(text)
                )
            except ValueError:
                raise SetupError(
                    f"{text[:40]!r} is no date or time; write as_of as 2025-11-14 or 2025-11-14T09:15"
                ) from None
        if not isinstance(given, date) or not 1970 <= given.year < date.max.year:
            raise SetupError(f"{given!r} is no date or time that nsebus can have; correct as_of")
        if not isinstance(given, datetime):
            return cls(given)
        moment = given.astimezone(IST) if given.tzinfo else given.replace(tzinfo=IST)
        return cls(moment.date(), moment)

    @property
    def end(self) -> datetime:
        return start_of(self.day + timedelta(1))

    def known(self, topic: str, table: ArrowTable) -> ArrowTable:
        """The rows known by then. One with no time on its own trade date counts from that day's end."""
        days = table["trade_date"].cast(pa.int32())
        is_known = pc.less_equal(days, to_days(self.day))
        if self.moment and topic not in _BEFORE_THE_OPEN:
            is_then = pc.less_equal(_known_at(topic, table), to_micros(self.moment)).fill_null(False)
            is_known = pc.or_(pc.less(days, to_days(self.day)), pc.and_(is_known, is_then))
        return table.filter(is_known)


def _known_at(topic: str, table: ArrowTable) -> Any:
    """A market's own stamp outranks the time of receipt. A filing's may be long before it was sent."""
    spec = SPEC_BY_TOPIC.get(topic)
    names = ("ts_recv", "ts_event") if spec and not spec.market else ("end", "ts_event", "ts_recv")
    days = table["trade_date"].cast(pa.int32()).cast(pa.int64())
    found = [pa.nulls(len(table), pa.int64())]
    for name in (each for each in names if each in table.column_names):
        times = table[name].cast(pa.int64())
        found.append(pc.if_else(pc.equal(pc.divide(pc.add(times, IST_OFFSET), DAY), days), times, None))
    return pc.coalesce(*found)


class Past:
    """What had been decoded by a moment, of some symbols or of all."""

    def __init__(
        self,
        read: Read,
        as_of: AsOf,
        selection: Selection,
        settings: Settings,
        loaded: Iterable[tuple[str, int]],
    ) -> None:
        """`loaded` has each source and trade date that there is any record of."""
        self._loaded = set(loaded)
        self._masters: set[tuple[str, int]] = set()
        self._whole: dict[str, int] = {}
        """By source, the trade date of its newest whole master."""
        self._read = read
        self.as_of = as_of
        self._selection = selection
        self._settings = settings

    def table(self, topic: str, links: Sequence[Link]) -> list[dict[str, Any]]:
        """The records that stood on a topic. `links` are those that were known."""
        if topic not in DERIVATION_OF:
            raise SetupError(f"{topic} cannot be had as it stood; use its quotes, or option_chain with as_of")
        kind = DERIVATION_OF[topic]
        inputs = (
            self._listings(links) if kind is Instruments else {name: self._rows(name) for name in kind.inputs}
        )
        standing: Standing = defaultdict(dict)
        standing[LINKS.name] = {key_of(link): link._asdict() for link in links}
        self._derive(self._connected([kind]), inputs, standing, self.as_of.day)
        return list(standing[topic].values())

    def contracts(self, links: Sequence[Link]) -> Standing:
        """Their instruments, latest quotes and open interest, from the last close before the moment on."""
        earliest = self.as_of.day - _LOOK_BACK
        closes = self._read(_CLOSES, Query(replace(self._selection, partial=True), start_of(earliest)))
        *_, before, last = earliest, earliest, *sorted(pc.unique(closes.table["trade_date"]).to_pylist())
        lacking = [each for each in closes.incomplete if each.trade_date >= before]
        if lacking and not self._selection.partial:
            raise refusal(lacking)
        # A contract that has not traded since its name changed still has the figure of its old name.
        symbols = self._selection.symbols or ()
        changed = {to_date(link.trade_date) for link in links if link.expiry_date and link.symbol in symbols}
        changed = {day for day in changed if earliest < day <= before}
        quotes = self._rows("fo.quote", self.as_of.day)
        inputs = {
            "fo.contract": _around(
                self._rows("fo.contract", earliest if changed else before), changed, before
            ),
            "fo.contract-change": self._rows("fo.contract-change", before),
            "fo.open-interest": _last_of_each(self._rows("fo.open-interest", before), [before, last]),
            "fo.quote": _last_of_each(quotes if len(quotes) else self._rows("fo.quote", last)),
            _CLOSES: _last_of_each(closes.table, [*changed, before, last]),
            _COUNTS: self._rows(_COUNTS, before),
        }
        inputs |= {name: self._rows(name, earliest) for name in Actions.inputs}
        derivations = self._connected([Actions, Links, Instruments, Latest, LatestOpenInterest])
        standing: Standing = defaultdict(dict)
        for day in (*sorted(changed), self.as_of.day):  # since only the last few days' closes are kept
            is_due = pc.field("trade_date") <= day
            self._derive(
                derivations, {topic: table.filter(is_due) for topic, table in inputs.items()}, standing, day
            )
            inputs = {topic: table.filter(~is_due) for topic, table in inputs.items()}
        return standing

    def _listings(self, links: Sequence[Link]) -> dict[str, ArrowTable]:
        """A whole master outdates those before it, so a feed that has a recent one is read from there."""
        recent = self.as_of.day - _LOOK_BACK
        inputs = {}
        for topic in LISTINGS:
            evidence = _SHOWS_WHOLE.get(topic)
            whole = _whole_masters({evidence: self._rows(evidence, recent, of_all=True)}) if evidence else {}
            self._whole |= whole
            table = self._rows(topic, to_date(min(whole.values())) if whole else None)
            inputs[topic] = _without_outdated(_last_of_each(table), links)
        return inputs

    def _rows(self, topic: str, first: date | None = None, *, of_all: bool = False) -> ArrowTable:
        selection = self._selection
        if of_all or topic in (_COUNTS, "corporate.segment"):  # those name no symbol
            selection = Selection(source=selection.source, partial=selection.partial)
        return self._read(topic, Query(selection, start_of(first) if first else None)).table

    def _connected(self, kinds: Sequence[type[Derivation]]) -> list[Derivation]:
        derivations = [kind(self._settings) for kind in kinds]
        for derivation in derivations:
            derivation.connect([*derivations, Links(self._settings)])
        return derivations

    def _derive(
        self,
        derivations: Sequence[Derivation],
        inputs: Mapping[str, ArrowTable],
        standing: Standing,
        last: date,
    ) -> None:
        """Gives them rows up to a trade date, and brings what stands up to date."""
        inputs = {topic: self._without_mock_days(topic, table) for topic, table in inputs.items()}
        self._whole = dict(sorted([*self._whole.items(), *_whole_masters(inputs).items()]))
        for topic, table in inputs.items():
            self._loaded.update(_days_of(table))
            self._masters.update(_days_of(table) if topic in MASTERS else ())
        todays = dict(sorted(each for each in self._loaded if each[1] <= to_days(last)))
        for derivation in derivations:
            for topic, rows in _as_received(derivation, inputs):
                derivation.apply(topic, rows)
            for source, today in todays.items():
                masters = sorted(day for name, day in self._masters if name == source)
                derivation.advance(source, SourceDates(today, self._whole.get(source, 0), masters))
        _settle(derivations, standing)

    def _without_mock_days(self, topic: str, table: ArrowTable) -> ArrowTable:
        is_market = SPEC_BY_TOPIC[topic].market is not None
        for source, day in _days_of(table) if self._settings.calendar.sessions else ():
            if is_mock_day(self._settings, source, to_date(day), is_market=is_market):
                table = table.filter(
                    (pc.field("source") != source) | (pc.field("trade_date") != to_date(day))
                )
        return table


def as_table(topic: str, records: Iterable[Mapping[str, Any]]) -> ArrowTable:
    """Native records of a derived topic."""
    declared = declared_topic(f".{topic}")
    assert declared
    columns = Columns(declared)
    return columns.make_table(tuple(map(record.get, columns.names)) for record in records)


def _settle(derivations: Collection[Derivation], standing: Standing) -> None:
    """Drains them, and lets each consult the others' records, until nothing changes."""
    fields = {
        table.name: table.schema and field_names(table.schema)
        for each in derivations
        for table in each.outputs
    }
    consulted = {table.name for each in derivations for table in each.consults}
    changed = consulted or {""}
    while changed:
        changed = set()
        for derivation in derivations:
            derivation.consult(standing)
            for table, key, record in derivation.drain():
                changed |= {table} & consulted
                if record is None:
                    standing[table].pop(key, None)
                else:
                    standing[table][key] = _by_name(fields[table] or (), record)


def _by_name(fields: Sequence[str], record: Record) -> dict[str, Any]:
    """It was never published, so it has no version."""
    named = record if isinstance(record, dict) else dict(zip(fields, record, strict=False))
    return named | {"version": 0}


def _as_received(derivation: Derivation, inputs: Mapping[str, ArrowTable]) -> Iterator[tuple[str, list[Any]]]:
    """In runs of one topic, source and trade date."""
    tagged = []
    for topic in inputs.keys() & derivation.inputs.keys() - {_COUNTS}:
        table = inputs[topic]
        order = native_records(table.select(["source", "trade_date", "raw_offset", "sequence"]))
        for place, row in zip(order, _typed(topic, table, derivation.inputs[topic]), strict=True):
            rank = place["source"], place["raw_offset"], place["sequence"] or 0, topic
            tagged.append((*rank, place["trade_date"], row))
    tagged.sort(key=lambda each: each[:4])
    for (_, topic, _), run in groupby(tagged, lambda each: (each[0], *each[3:5])):
        yield topic, [each[-1] for each in run]


def _typed(topic: str, table: ArrowTable, row_class: Any) -> list[Any]:
    other_names = OTHER_NAMES.get(topic, {})
    rows = native_rows(table, row_class, [other_names.get(name, name) for name in row_class._fields])
    if "fields" not in row_class._fields:
        return rows
    rest = native_records(table.drop_columns(_ENVELOPE))
    return [row._replace(fields=fields) for row, fields in zip(rows, rest, strict=True)]


def _whole_masters(inputs: Mapping[str, ArrowTable]) -> dict[str, int]:
    """By source, the trade date of the newest."""
    found = []
    for topic, table in inputs.items():
        if topic == _COUNTS:
            found += _days_of(
                table.filter((pc.field("code") == "FT") & (pc.field("announced") == pc.field("received")))
            )
        elif "master_rows" in table.column_names:
            found += _days_of(table.filter(pc.field("master_rows").is_valid()))
    return dict(sorted(found))


def _days_of(table: ArrowTable) -> list[tuple[str, int]]:
    days = table.group_by(["source", "trade_date"]).aggregate([]).to_pylist()
    return [(each["source"], to_days(each["trade_date"])) for each in days]


def _without_outdated(table: ArrowTable, links: Sequence[Link]) -> ArrowTable:
    for source in {link.source for link in links}:
        since = outdated_before(link for link in links if link.source == source)
        places = pc.index_in(table["instrument"], pa.array(list(since), pa.string()))
        is_early = pc.less(
            table["trade_date"].cast(pa.int32()), pa.array(since.values(), pa.int32()).take(places)
        )
        table = table.filter(pc.invert(pc.and_(is_early.fill_null(False), pc.equal(table["source"], source))))
    return table


def _last_of_each(table: ArrowTable, cuts: Sequence[date] = ()) -> ArrowTable:
    """Each instrument's last row in each market, before each of these days and after them all."""
    names = [name for name in ("source", "instrument", "market_type") if name in table.column_names]
    keys = {name: table[name] for name in names}
    keys |= {str(day): pc.less(table["trade_date"], day) for day in cuts}
    rows = pa.table(keys | {"row": pa.arange(0, len(table))})
    return table.take(rows.group_by(list(keys)).aggregate([("row", "max")])["row_max"].sort())


def _around(masters: ArrowTable, changed: Collection[date], since: date) -> ArrowTable:
    """Those from a day on, and those either side of each change."""
    days = sorted(pc.unique(masters["trade_date"]).to_pylist())
    kept = [day for day in days if day >= since or day in changed]
    kept += [day for day, following in pairwise(days) if following in changed]
    return masters.filter(pc.is_in(masters["trade_date"], pa.array(kept, pa.date32())))
