"""A real archive of a tape and of what was derived from it, written with no Kafka."""

from collections import defaultdict

import pyarrow as pa

from nsebus.archiver.parquet import write_day
from nsebus.archiver.run import own_store
from nsebus.archiver.writer import FileChange, writing
from nsebus.base.clock import to_days
from nsebus.base.settings import parse_settings
from nsebus.bus.catalogue import catalogue, is_dated
from nsebus.bus.day_index import SourceDay
from nsebus.reader.archive_format import STANDING, DayRecord, FileRecord, Footer
from nsebus.reader.columns import KEY, Columns


def write_archive(folder, tape, derived):
    """Gives the folder, for `archive=`."""
    settings = parse_settings({"archive": {"location": str(folder)}})
    topics = catalogue(tape.settings)
    days = defaultdict(lambda: defaultdict(list))
    days[STANDING] |= {name: [] for name in ("links", "actions")}
    values = [(topic, None, value) for topic, _, value, *_ in tape.records]
    values += [(topic, key, value) for topic, last in derived.last.items() for key, value in last.items()]
    for topic, key, value in values:
        if value and topics[topic].schema and (key or is_dated(topics[topic])):
            record = tape.schemas.read(value) | {KEY: key}
            day = SourceDay(record["source"], to_days(record["trade_date"]))
            days[day if is_dated(topics[topic]) else STANDING][topic].append(record)
    with writing(own_store(settings), settings, lambda: None) as writer:
        for day, own in days.items():
            changes = {}
            for topic, records in own.items():
                columns = Columns(topics[topic])
                table = columns.combine([pa.Table.from_pylist(records, columns.schema)])
                rows = [table if day == STANDING else table.drop_columns("trade_date")]
                draft = writer.new_draft()
                written = write_day(draft, columns, rows, FileRecord(load="test"), Footer(), len(table))
                changes[topic] = FileChange(FileRecord(), written, draft if written.rows else None)
            assert not writer.change_day(day, DayRecord(), changes)
    return folder
