"""Copies announcements' attached files from Kafka to the archive, and prunes them there."""

import hashlib
from collections import Counter
from collections.abc import Iterator

from nsebus.archiver.outcomes import Written
from nsebus.archiver.writer import ArchiveWriter
from nsebus.base.clock import MINUTE, now, to_date, to_days
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import SourceDay
from nsebus.bus.reading import topic_ids
from nsebus.bus.status import ATTACHMENT_CHUNKS
from nsebus.reader.archive_format import Surveyed, survey_of
from nsebus.reader.attachments import FOLDER, ChunkJoiner, archive_path, read_chunks
from nsebus.reader.store import ArchiveStore

_ABANDONED = 60 * MINUTE
"""A receiver that stops half-way through a file sends all of it again."""


def archive_attachments(bus: Bus, writer: ArchiveWriter) -> Iterator[Written]:
    """Those that have come since the last run."""
    name = ATTACHMENT_CHUNKS.name
    topic_id = topic_ids(bus, [name]).get(name)
    if topic_id is None:
        return
    last_run = writer.store.read(Surveyed, survey_of(name))
    start = last_run.offsets[0] if last_run and last_run.topic_id == topic_id else 0
    stop = start
    joiner = ChunkJoiner()
    written = Counter[SourceDay]()
    for message in read_chunks(bus, start):
        writer.progress()
        stop = (message.offset() or 0) + 1
        file = joiner.add(message)
        if file:
            path = archive_path(file.trade_date, hashlib.sha256(file.content).hexdigest())
            writer.write_bytes(path, file.content)
            written[SourceDay(file.source, to_days(file.trade_date))] += 1
    awaited = [
        message.offset() or 0
        for chunks in joiner.unfinished.values()
        for message in chunks.values()
        if now() - message.timestamp()[1] * 1000 < _ABANDONED
    ]
    if stop > start:
        writer.write(survey_of(name), Surveyed(topic_id=topic_id, offsets={0: min([stop, *awaited])}))
    yield from (Written("attached files", day, count) for day, count in written.items())


def prune_attachments(writer: ArchiveWriter, first_day: int) -> None:
    """Of the trade dates before this one, which is in days since 1970."""
    for path in writer.store.files_in(FOLDER):
        if path < f"{FOLDER}/{to_date(first_day)}":
            writer.remove(path)


def copy_attachments(source: ArchiveStore, writer: ArchiveWriter) -> int:
    """Those that the target lacks. Gives their number."""
    missing = set(source.files_in(FOLDER)) - set(writer.store.files_in(FOLDER))
    for path in missing:
        writer.progress()
        writer.write_bytes(path, source.read_bytes(path) or b"")
    return len(missing)
