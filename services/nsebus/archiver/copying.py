"""Copies another prefix's archive, for `restore --from`. Each file is checked as it is read."""

import shutil
from collections import defaultdict
from collections.abc import Callable

from nsebus.archiver.attachments import copy_attachments
from nsebus.archiver.writer import ArchiveWriter, FileChange
from nsebus.base.errors import IncompleteError
from nsebus.bus.catalogue import is_table
from nsebus.bus.day_index import SourceDay
from nsebus.reader.archive_format import DecoderMemory, FileRecord, file_of, state_of
from nsebus.reader.days import DayCatalogue, TopicDays
from nsebus.reader.stream import declared_topic


def copy_archive(source: DayCatalogue, writer: ArchiveWriter, report: Callable[[str], None]) -> int:
    """Gives the number of files. What the target has of its own stays."""
    assert source.store
    target = DayCatalogue(None, writer.store)
    tables = [
        topic
        for topic in map(declared_topic, (f".{n}" for n in source.store.topics()))
        if topic and is_table(topic)
    ]
    records: defaultdict[SourceDay, dict[str, FileRecord]] = defaultdict(dict)
    for days in (*source.dated_topics(), *(TopicDays(source, topic) for topic in tables)):
        for plan in days.plans():
            records[plan.day][days.topic.name] = days.record(plan.day) or FileRecord()
    copied = copy_attachments(source.store, writer)
    for day, topics in sorted(records.items()):
        page = target.record(day)
        changes = {}
        for name, record in topics.items():
            own = target.file_record(name, day) or FileRecord()
            if own.rows or own == record:
                continue
            draft = writer.new_draft() if record.rows else None
            try:
                if draft:
                    writer.progress()
                    with (
                        source.store.open_checked(name, day, record.digest) as file,
                        writer.failing(file_of(name, day)),
                        draft.open("wb") as copy,
                    ):
                        shutil.copyfileobj(file, copy)
                    copied += 1
            except IncompleteError as error:
                report(str(error))
                draft = None
            changes[name] = FileChange(own, record, draft)
        memory = source.store.read(DecoderMemory, state_of(day))
        if changes and memory and not page.feed:
            writer.write(state_of(day), memory)
            page.feed = memory.feed
        for failure in writer.change_day(day, page, changes).values() if changes else ():
            report(failure)
    return copied
