"""What `history`, the commands and the gateway make of a topic's records.

It follows the names that were asked for, reads, adjusts, and sums longer bars.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace
from datetime import timedelta
from functools import cached_property
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from nsebus.base.clock import now, start_of, to_datetime, to_days
from nsebus.base.errors import IncompleteError, SetupError
from nsebus.base.settings import Settings
from nsebus.bus.catalogue import is_table
from nsebus.bus.topic import Topic
from nsebus.client.adjusting import Evidence, adjusted, scaled
from nsebus.client.as_of import AsOf, Past, as_table
from nsebus.client.following import Identities, within
from nsebus.client.futures import Continuous, FutureClose, Futures, continuous
from nsebus.client.intervals import Interval, summed
from nsebus.derived.actions.derivation import ACTIONS
from nsebus.derived.identity.names import Tenure
from nsebus.derived.identity.tables import LINKS, Link
from nsebus.reader.archive_format import STANDING
from nsebus.reader.arrow import ArrowTable, native_rows
from nsebus.reader.columns import Columns
from nsebus.reader.days import DayCatalogue, IncompleteDay
from nsebus.reader.history import Answer, Query, read_history, with_doubles, within_dates
from nsebus.reader.selection import Selection
from nsebus.reader.stream import declared_topic

_DAY_BARS = "bars.1d"


class Wanted(NamedTuple):
    """The rows that one name, or all the plain names, stand for."""

    column: str
    tenures: list[Tenure]
    series: str | None = None
    """The continuous future that they are part of."""
    factor: float = 1


def answer(
    catalogue: DayCatalogue,
    topic: str,
    query: Query,
    settings: Settings,
    *,
    adjust: bool,
    exact: bool,
    follow: bool = True,
    interval: str | None = None,
    as_of: AsOf | None = None,
) -> Answer:
    """The arguments are those of `history`. Raises IncompleteError unless it is whole, or `partial`."""
    reading = Reading(catalogue, settings, query.selection.partial, follow=follow, as_of=as_of)
    declared = declared_topic(f".{topic}")
    if declared is None or declared.schema is None:
        if adjust or interval or as_of:
            raise SetupError(f"{topic} is none of nsebus's own topics; leave out adjust, interval and as_of")
        table = reading.read(topic, query).table
        return Answer(table if exact else with_doubles(table), reading.incomplete)
    longer = _longer(declared, interval) if interval else None
    whole = Query(query.selection, *longer.widened(query.start, query.end)) if longer else query
    table, series = reading.followed(topic, declared, whole, adjust=adjust)
    table = table if exact else with_doubles(table)
    if adjust:
        table = reading.adjusted(table, whole)
    if longer:
        identities = pc.coalesce(series, reading.identities.of_rows(table))
        table = _overlapping(summed(table, identities, longer, settings, reading.moment), query)
    if reading.unadjusted and not query.selection.partial:
        raise IncompleteError(
            f"{reading.unadjusted[0]}, or ask for a partial answer to take the prices as they are"
        )
    return Answer(table, reading.incomplete, reading.unadjusted)


class Reading:
    """The reads behind one answer, and what they have lacked."""

    def __init__(
        self,
        catalogue: DayCatalogue,
        settings: Settings,
        is_partial: bool,
        *,
        follow: bool = True,
        as_of: AsOf | None = None,
    ) -> None:
        self.incomplete: list[IncompleteDay] = []
        self.unadjusted: list[str] = []
        self.moment = (as_of.moment or as_of.end) if as_of else to_datetime(now())
        self._catalogue = catalogue
        self._settings = settings
        self.is_partial = is_partial
        self._follow = follow
        self._as_of = as_of

    @cached_property
    def identities(self) -> Identities:
        """A cluster or archive that has never had the links topic has no links."""
        if not self._follow:
            return Identities(None)
        bus = self._catalogue.bus
        is_there = (
            LINKS.name in bus.partition_counts() if bus else self._catalogue.file_record(LINKS.name, STANDING)
        )
        if not is_there:
            return Identities([])
        return Identities(native_rows(self.read(LINKS.name, Query(self._selection())).table, Link))

    def read(self, topic: str, query: Query) -> Answer:
        """What was known of a topic that is not made again for `as_of`. Names are taken literally."""
        as_of = self._as_of
        if as_of and query.start and query.start >= as_of.end:
            raise SetupError(f"nothing of this range was known on {as_of.day}; give an earlier start")
        if as_of:
            query = replace(query, end=min(query.end or as_of.end, as_of.end))
        found = read_history(self._catalogue, topic, query)
        if query.selection.partial == self.is_partial:
            self.incomplete += (each for each in found.incomplete if each not in self.incomplete)
        return found._replace(table=as_of.known(topic, found.table)) if as_of else found

    def past(self, selection: Selection) -> Past:
        assert self._as_of
        loaded = self._catalogue.days - self._catalogue.withdrawals.last.keys()
        return Past(self.read, self._as_of, selection, self._settings, loaded)

    def records(self, topic: str, declared: Topic, query: Query) -> ArrowTable:
        """As they stand, or as they stood. Names are taken literally."""
        if not (self._as_of and is_table(declared)) or declared.name == LINKS.name:
            return self.read(topic, query).table
        stood = self.past(replace(query.selection, source=None)).table(declared.name, self.identities.links)
        table = as_table(declared.name, stood)
        if query.selection.source:
            table = table.filter(pc.equal(table["source"], query.selection.source))
        return within_dates(Columns(declared), table, query)

    def wanted(self, declared: Topic, query: Query, *, adjust: bool = False) -> list[Wanted]:
        """What a query's names stand for."""
        columns = Columns(declared)
        day = to_days(query.last_date)
        symbols = set(query.selection.symbols or ())
        instruments = set(query.selection.instruments or ())
        if columns.name == "symbol":  # there, an instrument is a symbol
            symbols |= instruments
            instruments = set()
        futures = [
            each for each in map(continuous, sorted(instruments)) if each and "expiry_date" in columns.names
        ]
        plain = instruments - {each.name for each in futures}
        found = [
            Wanted(
                "instrument", [each for name in plain for each in self.identities.of_instrument(name, day)]
            ),
            Wanted("symbol", [each for name in symbols for each in self.identities.of_symbol(name, day)]),
        ]
        for future in futures:
            found += self._stretches(future, query, adjust=adjust)
        return [each for each in found if each.tenures]

    def followed(self, topic: str, declared: Topic, query: Query, *, adjust: bool) -> tuple[ArrowTable, Any]:
        """The rows that a query's names stand for, and for each the continuous future that it is part of."""
        wanted = self.wanted(declared, query, adjust=adjust) if query.selection.names else []
        selection = selection_of(wanted, query.selection)
        table = self.records(topic, declared, replace(query, selection=selection))
        if is_plain(wanted) or not len(table):
            return table, pa.nulls(len(table), pa.string())
        rows = pa.arange(0, len(table))
        plain = [within(table, each.column, each.tenures) for each in wanted if not each.series]
        parts = [_part(rows.filter(pc.or_(plain[0], plain[-1])), None, 1)] if plain else []
        for column, tenures, series, factor in (each for each in wanted if each.series):
            parts.append(_part(rows.filter(within(table, column, tenures)), series, factor))
        chosen = pa.concat_tables(parts).sort_by("row")
        table = table.take(chosen["row"])
        return scaled(table, chosen["factor"], volumes=False) if adjust else table, chosen["series"]

    def adjusted(self, table: ArrowTable, query: Query) -> ArrowTable:
        declared = declared_topic(f".{ACTIONS.name}")
        assert declared
        names = pc.unique(table["symbol"]).drop_null().to_pylist() if "symbol" in table.column_names else []
        symbols = {each.name for name in names for each in self.identities.companies.aliases(name)}
        selection = self._selection(symbols if query.selection.names and symbols else None)
        actions = self.records(ACTIONS.name, declared, Query(selection)).to_pylist()
        has_stockwise = bool(actions) or self._catalogue.has_loaded("stockwise")
        evidence = Evidence(
            actions, self._day_bars, self._settings.actions, has_stockwise, self.identities.links
        )
        today = self._as_of.day if self._as_of else self.moment.date()
        table, lacking = adjusted(table, evidence, today=today, last=query.last_date)
        self.unadjusted += lacking
        return table

    def _day_bars(self, symbols: Collection[str]) -> Any:
        table = self.read(
            _DAY_BARS, Query(self._selection(symbols), where=pc.field("series").is_valid())
        ).table
        return table.select(["symbol", "series", "trade_date", "close"]).to_pylist()

    def _stretches(self, future: Continuous, query: Query, *, adjust: bool) -> Iterable[Wanted]:
        """With `adjust`, every later roll counts, so that a price does not depend on the range."""
        companies = self.identities.of_symbol(future.symbol, to_days(query.last_date))
        selection = replace(self._selection({each.name for each in companies}), source=query.selection.source)
        start = query.start and start_of(query.first_date)
        end = None if adjust or not query.end else start_of(query.last_date + timedelta(1))
        is_future = pc.field("expiry_date").is_valid() & pc.field("option_type").is_null()
        bars = self.read(_DAY_BARS, Query(selection, start, end, where=is_future)).table
        bars = bars.filter(within(bars, "symbol", companies))
        futures = Futures(native_rows(bars, FutureClose), self.identities)
        if adjust:
            self.unadjusted += futures.unpriced_rolls(future, query.dates)
        stretches = futures.stretches(future.rank)
        return [Wanted("instrument", tenures, future.name, factor) for tenures, factor in stretches]

    def _selection(self, symbols: Iterable[str] | None = None) -> Selection:
        return Selection(symbols=None if symbols is None else frozenset(symbols), partial=self.is_partial)


def is_plain(wanted: Iterable[Wanted]) -> bool:
    """Whether every row under these names is wanted, as it is."""
    return all(not each.series and all(tenure.is_whole for tenure in each.tenures) for each in wanted)


def selection_of(wanted: Collection[Wanted], asked: Selection) -> Selection:
    """With every name that was asked for, and all that those stand for."""

    def names(column: str, own: frozenset[str] | None) -> frozenset[str] | None:
        found = {tenure.name for each in wanted if each.column == column for tenure in each.tenures}
        return frozenset(found.union(own or ())) or None

    instruments = names("instrument", asked.instruments)
    symbols = names("symbol", asked.symbols)
    others = {*(instruments or ()), *(symbols or ())} - asked.names
    return replace(asked, instruments=instruments, symbols=symbols, other_names=frozenset(others))


def _part(rows: Any, series: str | None, factor: float) -> ArrowTable:
    return pa.table(
        {
            "row": rows,
            "series": pa.repeat(pa.scalar(series, pa.string()), len(rows)),
            "factor": pa.repeat(float(factor), len(rows)),
        }
    )


def _longer(topic: Topic, interval: str) -> Interval | None:
    if topic.schema_name != "bar":
        raise SetupError(f"{topic.name} holds no bars; leave interval out")
    longer = Interval.parse(interval)
    own = Interval.parse(topic.name.removeprefix("bars."))
    if not longer.is_made_of(own):
        raise SetupError(f"{interval} is no whole multiple of {own}; read a topic of shorter bars")
    return None if longer == own else longer


def _overlapping(bars: ArrowTable, query: Query) -> ArrowTable:
    if query.start:
        bars = bars.filter(pc.greater(bars["end"], pa.scalar(query.start, bars["end"].type)))
    if query.end:
        bars = bars.filter(pc.less(bars["start"], pa.scalar(query.end, bars["start"].type)))
    return bars
