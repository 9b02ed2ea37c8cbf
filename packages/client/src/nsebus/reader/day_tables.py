"""Carries out days' plans: their files and Kafka's newer records, as Arrow tables."""

import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from datetime import datetime
from functools import reduce
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from confluent_kafka import Message

from nsebus.base.batching import batched
from nsebus.base.clock import to_days, to_micros
from nsebus.base.errors import DataError, Reason, SetupError
from nsebus.base.naming import partition_of
from nsebus.bus.catalogue import RAW
from nsebus.bus.day_index import SourceDay, day_of_bar
from nsebus.bus.raw import raw_of
from nsebus.bus.reading import read_ranges
from nsebus.bus.retractions import Retractions
from nsebus.reader.archive_format import FileRecord
from nsebus.reader.arrow import ArrowTable
from nsebus.reader.columns import Columns
from nsebus.reader.day_plan import DayPlan
from nsebus.reader.days import TopicDays
from nsebus.reader.decoding import Row, readable, row_decoder
from nsebus.reader.filter import RecordFilter
from nsebus.reader.selection import Selection
from nsebus.reader.stream import TopicStream

BATCH_ROWS = 8192
_EVERYTHING = Selection()
_RAW_BATCH_ROWS = 64
_RUN_BATCHES = 32
"""Sorted in memory at a time. Merging then holds one batch of each such run."""


class DayReader:
    """Of one topic. Of the selection, only the instruments and the symbols count."""

    def __init__(self, days: TopicDays, selection: Selection = _EVERYTHING) -> None:
        self.days = days
        self.columns = Columns(days.topic)
        self._selection = Selection(instruments=selection.instruments, symbols=selection.symbols)
        self._names: dict[str, list[str]] = {}
        symbol = "symbol" if "symbol" in self.columns.names else "leg1.symbol"
        for name, wanted in (
            (self.columns.name, self._selection.instruments),
            (symbol, self._selection.symbols),
        ):
            if wanted:
                self._names[name] = sorted({*self._names.get(name, ()), *wanted})
        self._value_sets = {name: pa.array(values, pa.string()) for name, values in self._names.items()}

    def whole_day(self, plan: DayPlan, progress: Callable[[], None] = lambda: None) -> Iterator[ArrowTable]:
        """In the order of a file, and in bounded memory. `progress` is called while it sorts."""
        if self.days.topic.schema is None:
            yield from chain(self.from_file(plan), self.from_kafka([plan]))
            return
        with ExitStack() as files:
            runs = list(self._sorted_runs(self.from_kafka([plan]), files, progress))
            yield from map(self.columns.without_tombstones, self.columns.merge([self.from_file(plan), *runs]))

    def from_file(self, plan: DayPlan) -> Iterator[ArrowTable]:
        for table in self.read_file(plan.day, plan.file) if plan.file else ():
            yield (
                self.in_partitions(table, self.days.kafka.kept.keys() - plan.outdated)
                if plan.outdated
                else table
            )

    def in_partitions(self, table: ArrowTable, partitions: Collection[int]) -> ArrowTable:
        """The rows that Kafka would put in these."""
        names = table[self.columns.name]
        count = len(self.days.kafka.kept)
        own = [name for name in pc.unique(names).to_pylist() if partition_of(name or "", count) in partitions]
        return table.filter(pc.is_in(names, pa.array(own, pa.string())))

    def read_file(self, day: SourceDay, record: FileRecord) -> Iterator[ArrowTable]:
        store = self.days.catalogue.store
        assert store
        with store.open_day(self.days.topic.name, day, record.digest) as parquet:
            for group in _row_groups(parquet.metadata, self._names):
                table = parquet.read_row_group(group, use_threads=False)
                if self._names:
                    matches = (pc.is_in(_column(table, n), values) for n, values in self._value_sets.items())
                    table = table.filter(reduce(pc.or_, matches))
                yield self.columns.from_file(table, day)

    def from_kafka(self, plans: Sequence[DayPlan]) -> Iterator[ArrowTable]:
        """What is left of these days' news, in one pass. Each partition's rows are in its own order."""
        stream = self.days.stream
        wanted = {plan.day: self.days.kafka.remainder(plan.news) for plan in plans if plan.news}
        if stream is None or not wanted:
            return
        spans = self.days.kafka.remainder(span for plan in plans for span in plan.news)
        ranges = {(stream.name, n): spans[n] for n in stream.partitions_with(self._selection) if n in spans}
        messages = read_ranges(stream.bus, ranges)
        if self._names:
            select = RecordFilter(stream, self._selection, (None, None), Retractions()).select
            messages = chain.from_iterable(map(select, batched(messages, BATCH_ROWS)))
        rows = self._rows(stream, messages, wanted)
        yield from map(
            self.columns.make_table, batched(rows, BATCH_ROWS if stream.schema else _RAW_BATCH_ROWS)
        )

    def _rows(
        self,
        stream: TopicStream,
        messages: Iterable[Message],
        wanted: Mapping[SourceDay, Mapping[int, range]],
    ) -> Iterator[Row]:
        decode = row_decoder(stream, self.columns.names, native=True)
        retracted = self.days.retractions.last
        raw_offset = self.columns.names.index("raw_offset") if retracted else 0

        def read(message: Message) -> Row | None:
            value = message.value()
            day: Any
            if stream.schema is None:
                row = _raw_row(stream.topic.name.removeprefix(RAW), message)
                day = row and row[:2]
            elif value is None:
                day, row = self._tombstone(message)
            else:
                row = decode(value)
                day = row[:2]
            spans = wanted.get(day)
            if not (row and spans and message.offset() in spans.get(message.partition() or 0, ())):
                return None
            return None if day in retracted and row[raw_offset] <= retracted[day] else row

        return filter(None, readable(read, messages))

    def _tombstone(self, message: Message) -> tuple[Any, Row | None]:
        if not self.columns.has_versions:
            return None, None
        try:
            source, rest = (message.key() or b"").decode().split("|", 1)
            instrument, start = rest.rsplit("|", 1)
            row = self.columns.tombstone(source, instrument, to_micros(datetime.fromisoformat(start)))
            return day_of_bar(message.key() or b""), row
        except (ValueError, TypeError):
            raise DataError(Reason.BAD_FRAME, "it is a tombstone of no bar") from None

    def _sorted_runs(
        self, tables: Iterator[ArrowTable], files: ExitStack, progress: Callable[[], None]
    ) -> Iterator[Iterator[ArrowTable]]:
        """All but the last are on disk."""
        for batches in batched(tables, _RUN_BATCHES):
            progress()
            run = self.columns.combine(batches)
            if len(batches) < _RUN_BATCHES:
                yield (run[at : at + BATCH_ROWS] for at in range(0, len(run), BATCH_ROWS))
                return
            try:
                file = files.enter_context(tempfile.TemporaryFile(prefix="nsebus-"))  # noqa: SIM115
                with pa.ipc.new_stream(
                    file, run.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")
                ) as out:
                    out.write_table(run, BATCH_ROWS)
                file.seek(0)
            except OSError as error:
                raise SetupError(
                    f"cannot sort on disk ({error.strerror}); make room, or set TMPDIR"
                ) from None
            yield map(pa.table, pa.ipc.open_stream(file))


def _raw_row(source: str, message: Message) -> Row | None:
    """None for a marker, which concerns only its own cluster."""
    receipt, data, offset = raw_of(message)
    if receipt.action:
        return None
    return source, to_days(receipt.trade_date), receipt.ts_recv, offset, receipt.pack(), data


def _column(table: ArrowTable, path: str) -> Any:
    name, *inner = path.split(".")
    return pc.struct_field(table[name], inner) if inner else table[name]


def _row_groups(metadata: Any, names: Mapping[str, Sequence[str]]) -> Iterator[int]:
    """Those whose statistics allow one of the names."""
    schema = metadata.schema
    paths = [schema.column(number).path for number in range(metadata.num_columns)] if names else []
    wanted = [(paths.index(column), values) for column, values in names.items()]
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        if not names or any(_allows(group.column(at).statistics, values) for at, values in wanted):
            yield number


def _allows(statistics: Any, values: Sequence[str]) -> bool:
    if statistics is None or not statistics.has_min_max:
        return True
    low = statistics.min_raw.decode(errors="ignore")
    high = statistics.max_raw.decode(errors="replace")
    return any(low <= value <= high for value in values)
