"""A topic's records from the archive and from Kafka as one table, each record once."""

import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date, datetime, time
from functools import cached_property, reduce
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from nsebus.base.clock import DAY, IST, to_date, to_days, to_micros
from nsebus.base.errors import SetupError
from nsebus.bus.archive.columns import Columns
from nsebus.bus.archive.formats import Checkpoint, Footer, SourceDay
from nsebus.bus.archive.kafka import TopicRead
from nsebus.bus.archive.merging import KafkaState, Use
from nsebus.bus.archive.store import Store
from nsebus.bus.reader.selection import Selection

_S3_THREADS = 16
_IST_OFFSET = 330 * 60_000_000


@dataclass(frozen=True)
class Query:
    """Which records are wanted. A bound at midnight goes by trade date, and any other by the time too."""

    selection: Selection
    """Of which only the instruments, symbols and source count."""
    start: datetime | None = None
    end: datetime | None = None

    def __post_init__(self) -> None:
        if self.start and self.end and self.start >= self.end:
            raise SetupError("the range is empty, since its end is left out; give an end after the start")

    @cached_property
    def dates(self) -> range:
        first = self.start.astimezone(IST).date() if self.start else date.min
        last = (to_micros(self.end) + _IST_OFFSET - 1) // DAY if self.end else to_days(date.max)
        return range(to_days(first), last + 1)

    @property
    def first_date(self) -> date:
        return to_date(self.dates.start)

    @property
    def last_date(self) -> date:
        return to_date(self.dates.stop - 1)

    def wants(self, day: SourceDay) -> bool:
        return day.trade_date in self.dates and self.selection.source in (None, day.source)

    def names(self, columns: Columns) -> dict[str, list[str]]:
        """By column, the values of which a row must have one."""
        found: dict[str, list[str]] = {}
        symbol = "symbol" if "symbol" in columns.names else "leg1.symbol"
        for column, names in ((columns.name, self.selection.instruments), (symbol, self.selection.symbols)):
            if names:
                found[column] = sorted({*found.get(column, ()), *names})
        return found

    def cut(self, columns: Columns, table: Any) -> Any:
        """A row with no time of its own belongs to all of its trade date."""
        for bound, holds in ((self.start, pc.greater_equal), (self.end, pc.less)):
            if bound and bound.astimezone(IST).time() != time() and columns.time != "trade_date":
                times = table[columns.time]
                table = table.filter(holds(times, pa.scalar(bound, times.type)).fill_null(True))
        return table


class DayFile(NamedTuple):
    footer: Footer
    table: Any
    """The rows that were asked for."""


class Archived(NamedTuple):
    """What the archive has for a query."""

    checkpoint: Checkpoint
    files: Mapping[SourceDay, DayFile]


def read_archive(store: Store, columns: Columns, query: Query) -> Archived:
    """The checkpoint is read first, so the files have at least what it promises."""
    topic, names = columns.topic.name, query.names(columns)
    value_sets = {column: pa.array(values, pa.string()) for column, values in names.items()}
    checkpoint, days = store.read_checkpoint(topic), list(filter(query.wants, store.days(topic)))

    def read(day: SourceDay) -> DayFile:
        with store.open_day(topic, day) as (parquet, footer):
            table = parquet.read_row_groups(list(_row_groups(parquet.metadata, names)), use_threads=False)
        if names:
            matches = (pc.is_in(_column(table, name), values) for name, values in value_sets.items())
            table = table.filter(reduce(pc.or_, matches))
        return DayFile(footer, columns.from_file(table, day))

    with ThreadPoolExecutor(pa.cpu_count() if store.is_local else _S3_THREADS) as pool:
        return Archived(checkpoint, dict(zip(days, pool.map(read, days), strict=True)))


def _column(table: Any, path: str) -> Any:
    name, *inner = path.split(".")
    return pc.struct_field(table[name], inner) if inner else table[name]


def _row_groups(metadata: Any, names: Mapping[str, list[str]]) -> Iterator[int]:
    """Those whose statistics allow one of the names."""
    schema = metadata.schema
    paths = [schema.column(number).path for number in range(metadata.num_columns)] if names else []
    wanted = [(paths.index(column), values) for column, values in names.items()]
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        if not names or any(_allows(group.column(at).statistics, values) for at, values in wanted):
            yield number


def _allows(statistics: Any, values: list[str]) -> bool:
    if statistics is None or not statistics.has_min_max:
        return True
    low, high = statistics.min_raw.decode(errors="ignore"), statistics.max_raw.decode(errors="replace")
    return any(low <= value <= high for value in values)


def add_kafka(read: TopicRead, archived: Archived, query: Query) -> list[Any]:
    """A table for each day, as it stands."""
    state, (checkpoint, files) = read.state, archived
    footers: dict[SourceDay, Footer | None] = dict.fromkeys(filter(query.wants, checkpoint.days))
    footers |= {day: file.footer for day, file in files.items()}
    changes = read.changes(
        state.starts(checkpoint, footers),
        lambda day: state.starts_of(day, footers.get(day)) if query.wants(day) else None,
    )
    new = {day: list(tables) for day, tables in changes.take()}
    _warn_of_expiry(state, checkpoint, query, [day for day in new if day not in files])
    tables = []
    for day in sorted({*files, *new}):
        parts = new.get(day, [])
        if file := files.get(day):
            is_fewer = (changes.days[day].records if parts else 0) < len(file.table)
            has_lost = bool(state.lost(checkpoint, file.footer))
            use = state.choose(day, file.footer, is_fewer=is_fewer, has_lost=has_lost)
            if use is Use.FILE:
                parts = [file.table]
            elif use is Use.BOTH:
                parts = [state.standing(day, file.footer, file.table), *parts]
        tables += [state.columns.combine(parts)] if day in new else parts
    return tables


def _warn_of_expiry(
    state: KafkaState, checkpoint: Checkpoint, query: Query, unfiled: list[SourceDay]
) -> None:
    """Unless the range starts after the oldest trade date that Kafka was seen to have."""
    oldest = min((day.trade_date for day in unfiled), default=None)
    if state.lost(checkpoint) and (query.start is None or oldest is None or query.dates.start < oldest):
        before = f", so those up to {to_date(oldest)} may be missing" if oldest else ""
        warnings.warn(
            f"records of {state.columns.topic.name} expired before they were archived{before}; "
            "set archive.location and run nsebus archive every day",
            stacklevel=4,
        )


def in_order_of_time(columns: Columns, tables: list[Any], query: Query) -> Any:
    """A record with no time of its own comes last in its trade date."""
    table = query.cut(columns, pa.concat_tables([columns.schema.empty_table(), *tables]).combine_chunks())
    days = table["trade_date"].cast(pa.int32()).cast(pa.int64())
    times = pc.add(pc.multiply(days, DAY), DAY - _IST_OFFSET - 1)
    if columns.time != "trade_date":
        times = pc.coalesce(table[columns.time].cast(pa.int64()), times)
    ties = [name for name in ("source", "raw_offset", "sequence") if name in columns.names]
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
