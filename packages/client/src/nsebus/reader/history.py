"""A topic's past as one table, from the archive and from Kafka, each record once."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from functools import cached_property, partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from nsebus.base.clock import DAY, IST, IST_OFFSET, to_date, to_micros
from nsebus.base.errors import IncompleteError, SetupError
from nsebus.base.text import suggest
from nsebus.bus.catalogue import is_dated, is_table
from nsebus.bus.day_index import SourceDay
from nsebus.reader.archive_format import STANDING
from nsebus.reader.arrow import ArrowTable
from nsebus.reader.columns import KEY, Columns
from nsebus.reader.day_plan import DayPlan
from nsebus.reader.day_tables import DayReader
from nsebus.reader.days import DayCatalogue, IncompleteDay, TopicDays, from_first_whole, refusal
from nsebus.reader.messages import rows
from nsebus.reader.plan import check_selection, make_plan
from nsebus.reader.selection import Selection, dates_between
from nsebus.reader.store import DamagedFileError
from nsebus.reader.stream import TopicStream, declared_topic, find_stream

_S3_THREADS = 16


@dataclass(frozen=True)
class Query:
    """Which records are wanted. A bound at midnight goes by trade date, and any other by the time too."""

    selection: Selection
    """Of which only the instruments, the symbols, the source and `partial` count."""
    start: datetime | None = None
    end: datetime | None = None
    where: Any = None
    """An Arrow expression that the rows must meet too."""

    def __post_init__(self) -> None:
        if self.start and self.end and self.start >= self.end:
            raise SetupError("the range is empty, since its end is left out; give an end after the start")

    @cached_property
    def dates(self) -> range:
        return dates_between(*(to_micros(bound) if bound else None for bound in (self.start, self.end)))

    @property
    def first_date(self) -> date:
        return to_date(self.dates.start)

    @property
    def last_date(self) -> date:
        return to_date(self.dates.stop - 1)

    def wants(self, day: SourceDay) -> bool:
        return day.trade_date in self.dates and self.selection.source in (None, day.source)

    def cut(self, columns: Columns, table: ArrowTable) -> ArrowTable:
        """A row with no time of its own belongs to all of its trade date."""
        table = table if self.where is None else table.filter(self.where)
        for bound, holds in ((self.start, pc.greater_equal), (self.end, pc.less)):
            if bound and bound.astimezone(IST).time() != time() and columns.time != "trade_date":
                times = table[columns.time]
                table = table.filter(holds(times, pa.scalar(bound, times.type)).fill_null(True))
        return table


class Answer(NamedTuple):
    table: ArrowTable
    """In order of the exchange's time, with prices as decimals."""
    incomplete: Sequence[IncompleteDay] = ()
    """The days that a partial answer lacks."""
    unadjusted: Sequence[str] = ()
    """What a partial answer could not be adjusted for, each with its remedy."""


def read_history(catalogue: DayCatalogue, name: str, query: Query) -> Answer:
    """Raises IncompleteError unless the answer is whole, or the selection is `partial`."""
    if catalogue.bus is None:
        days = _archived_topic(catalogue, name)
        return _read_days(days, query) if is_dated(days.topic) else _read_archived_table(days, query)
    stream = find_stream(catalogue.bus, name)
    if not {"source", "trade_date"} <= set(stream.filtered_fields):
        raise SetupError(f"{stream.name} has no records by source and trade date; use subscribe")
    if stream.prefix != catalogue.bus.settings.prefix:
        catalogue = DayCatalogue.of(catalogue.bus, stream.prefix)
    if stream.is_own or not is_dated(stream.topic):
        return _read_kafka(catalogue, stream, query)
    check_selection([stream], query.selection)
    answer = None
    with suppress(_ReplacedError):
        answer = _read_days(catalogue.topic(stream), query, may_be_replaced=True)
    return answer or _read_days(DayCatalogue(catalogue.bus, catalogue.store).topic(stream), query)


class _ReplacedError(Exception):
    """A file is not as the catalogue said, perhaps because `nsebus archive` has just written it."""


def _archived_topic(catalogue: DayCatalogue, name: str) -> TopicDays:
    assert catalogue.store
    topic = declared_topic(f".{name}")
    if topic is None or topic.schema is None or not (is_dated(topic) or is_table(topic)):
        raise SetupError(f"no topic {name} is archived; {suggest(name, catalogue.store.topics())}")
    return TopicDays(catalogue, topic)


def _read_kafka(catalogue: DayCatalogue, stream: TopicStream, query: Query) -> Answer:
    columns = Columns(replace(stream.topic, schema=stream.schema))
    plan = make_plan(stream, query.selection, catalogue=catalogue)
    table = columns.make_table(rows(plan, columns.names, native=True))
    return Answer(within_dates(columns, table, query))


def _read_archived_table(days: TopicDays, query: Query) -> Answer:
    reader = DayReader(days, query.selection)
    record = days.catalogue.file_record(days.topic.name, STANDING)
    if record is None and not query.selection.partial:
        raise IncompleteError(f"this archive lacks {days.topic.name}; run nsebus archive, and copy it again")
    table = reader.columns.concatenate(reader.read_file(STANDING, record) if record and record.rows else ())
    if query.selection.source:
        table = table.filter(pc.equal(table["source"], query.selection.source))
    return Answer(within_dates(reader.columns, table, query))


def within_dates(columns: Columns, table: ArrowTable, query: Query) -> ArrowTable:
    dates = table["trade_date"].cast(pa.int32())
    table = table.filter(
        pc.and_(pc.greater_equal(dates, query.dates.start), pc.less(dates, query.dates.stop))
    )
    return in_order_of_time(columns, [table], query).drop_columns([KEY] * is_table(columns.topic))


def _read_days(days: TopicDays, query: Query, *, may_be_replaced: bool = False) -> Answer:
    plans = days.plans(query.wants)
    if query.start is None:
        plans = list(from_first_whole(plans, is_never_quiet=days.topic.partitioned))
    _check_whole(days, plans, query)
    reader = DayReader(days, query.selection)
    store = days.catalogue.store
    with ThreadPoolExecutor(_S3_THREADS if store and not store.is_local else pa.cpu_count()) as pool:
        read = list(pool.map(partial(_read_file, reader, may_be_replaced), plans))
    plans = [plan for plan, _ in read]
    _check_whole(days, plans, query)
    columns = reader.columns
    changed = [table for plan, tables in read if plan.news for table in tables]
    combined = columns.without_tombstones(columns.combine([*changed, *reader.from_kafka(plans)]))
    unchanged = [table for plan, tables in read if not plan.news for table in tables]
    return Answer(in_order_of_time(columns, [*unchanged, combined], query), days.incomplete(plans))


def _read_file(reader: DayReader, may_be_replaced: bool, plan: DayPlan) -> tuple[DayPlan, list[ArrowTable]]:
    """With another plan, if the file proves damaged."""
    try:
        return plan, list(reader.from_file(plan))
    except DamagedFileError:
        if may_be_replaced:
            raise _ReplacedError from None
        return reader.days.plan(plan.day, is_damaged=True), []


def _check_whole(days: TopicDays, plans: Sequence[DayPlan], query: Query) -> None:
    incomplete = days.incomplete(plans)
    if incomplete and not query.selection.partial:
        raise refusal(incomplete)


def in_order_of_time(columns: Columns, tables: Iterable[ArrowTable], query: Query) -> ArrowTable:
    """A record with no time of its own comes last in its trade date."""
    table = query.cut(columns, columns.concatenate(tables).combine_chunks())
    days = table["trade_date"].cast(pa.int32()).cast(pa.int64())
    times = pc.add(pc.multiply(days, DAY), DAY - IST_OFFSET - 1)
    if columns.time != "trade_date":
        times = pc.coalesce(table[columns.time].cast(pa.int64()), times)
    ties = [name for name in ("source", "raw_offset", "sequence", "instrument") if name in columns.names]
    keys = table.select(ties).add_column(0, "time", times)
    return table.take(pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]))


def with_doubles(table: Any) -> Any:
    """Each decimal as the double nearest to it."""
    return pa.table([doubles(column.combine_chunks()) for column in table.columns], table.column_names)


def doubles(array: Any) -> Any:
    """As `with_doubles`, of one array."""
    kind = array.type
    if pa.types.is_decimal(kind):  # Arrow's own cast multiplies by 0.0001, and is often one bit off
        return pc.divide(array.view(pa.decimal128(38, 0)).cast(pa.float64()), 10.0**kind.scale)
    if pa.types.is_struct(kind):
        return pa.StructArray.from_arrays(
            list(map(doubles, array.flatten())), kind.names, mask=array.is_null()
        )
    if pa.types.is_list(kind):
        return pa.ListArray.from_arrays(array.offsets, doubles(array.values), mask=array.is_null())
    return array
