"""Archives a table, such as `latest`: what stands in it, and each trade date's changes to it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
from confluent_kafka import Message

from nsebus.archiver.outcomes import Outcome, Remark, Written
from nsebus.archiver.parquet import write_day
from nsebus.archiver.writer import ArchiveWriter, FileChange
from nsebus.bus.day_index import OffsetSpan, SourceDay
from nsebus.bus.notices import DAY_INDEX
from nsebus.bus.reading import read_ranges, topic_ids
from nsebus.reader.archive_format import STANDING, FileRecord, Footer, file_of
from nsebus.reader.arrow import ArrowTable
from nsebus.reader.columns import KEY
from nsebus.reader.day_tables import DayReader
from nsebus.reader.days import DayCatalogue, is_nameable
from nsebus.reader.decoding import Row, readable, row_decoder
from nsebus.reader.store import DamagedFileError
from nsebus.reader.stream import find_stream


def archive_table(catalogue: DayCatalogue, writer: ArchiveWriter, name: str) -> Iterator[Outcome]:
    """What stands is written last, since its offsets say from where the next run looks for changes."""
    assert catalogue.bus
    days = catalogue.topic(find_stream(catalogue.bus, name), surveys=False)
    reader = DayReader(days)
    before = catalogue.file_record(name, STANDING) or FileRecord()
    held = [OffsetSpan(days.kafka.topic_id, number, 0, kept.stop) for number, kept in days.kafka.kept.items()]
    if before.held == held and (not before.rows or writer.store.is_sound(name, STANDING, before.digest)):
        return
    starts = {span.partition: span.stop or 0 for span in before.held if span.topic_id == days.kafka.topic_id}
    standing, changed = _read(reader, starts, writer)
    for day in filter(is_nameable, sorted(changed.keys() | (catalogue.withdrawals.last.keys() & days.sizes))):
        day = SourceDay(*day)
        stored = catalogue.file_record(name, day) or FileRecord()
        after = FileRecord(retraction=catalogue.retraction(day, even_afresh=False))
        is_withdrawn = after.retraction[1] >= 0 and after.retraction != stored.retraction
        rows = list(changed[day].values())
        if is_withdrawn:  # a version that no longer stands may be one of those withdrawn
            rows = [row for row in standing.values() if row[:2] == day]
        elif not rows:
            continue
        tables = [reader.columns.make_table(rows)]
        if stored.rows and not is_withdrawn:
            with suppress(DamagedFileError):
                tables += (_without(table, tables[0][KEY]) for table in reader.read_file(day, stored))
        yield from _write(reader, writer, day, FileChange(stored, after), tables)
    lineage = topic_ids(catalogue.bus, [DAY_INDEX.name]).get(DAY_INDEX.name, "")
    change = FileChange(before, FileRecord(held=held, load=lineage))
    outcomes = _write(reader, writer, STANDING, change, [reader.columns.make_table(standing.values())])
    yield from (outcome for outcome in outcomes if isinstance(outcome, Remark))


def _read(
    reader: DayReader, starts: dict[int, int], writer: ArchiveWriter
) -> tuple[dict[str, Row], defaultdict[tuple[str, int], dict[str, Row]]]:
    """What stands, and each day's last versions from these offsets on. Both are by key."""
    stream = reader.days.stream
    assert stream
    decode = row_decoder(stream, stream.fields, native=True)
    standing: dict[str, Row] = {}
    changed: defaultdict[tuple[str, int], dict[str, Row]] = defaultdict(dict)
    dated = stream.fields.index("source"), stream.fields.index("trade_date")

    def read(message: Message) -> tuple[Message, Row | None]:
        value = message.value()
        return message, None if value is None else decode(value)

    messages = read_ranges(stream.bus, {(stream.name, n): kept for n, kept in reader.days.kafka.kept.items()})
    for count, (message, row) in enumerate(readable(read, messages)):
        key = (message.key() or b"").decode(errors="replace")
        if row is None:
            standing.pop(key, None)
            continue
        standing[key] = (*row, key)
        if (message.offset() or 0) >= starts.get(message.partition() or 0, 0):
            changed[row[dated[0]], row[dated[1]]][key] = standing[key]
        if count % 100_000 == 0:
            writer.progress()
    return standing, changed


def _without(table: ArrowTable, keys: pa.ChunkedArray) -> ArrowTable:
    return table.filter(pc.invert(pc.is_in(table[KEY], keys.combine_chunks())))


def _write(
    reader: DayReader, writer: ArchiveWriter, day: SourceDay, change: FileChange, tables: Iterable[ArrowTable]
) -> list[Outcome]:
    name = reader.days.topic.name
    table = reader.columns.combine(tables)
    draft = writer.new_draft()
    writer.progress()
    with writer.failing(file_of(name, day)):
        rows = [table if day == STANDING else table.drop_columns("trade_date")]
        after = write_day(draft, reader.columns, rows, change.after, Footer(), len(table))
    change = FileChange(change.before, after, draft if after.rows else None)
    failures = writer.change_day(day, reader.days.catalogue.record(day), {name: change})
    return [Remark(failures[name]) if failures else Written(name, day, after.rows)]
