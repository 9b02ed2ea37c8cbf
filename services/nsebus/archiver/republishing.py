"""Puts archived records back on the topics that Kafka keeps for ever."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat

from nsebus.base.naming import partition_of
from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import SourceDay
from nsebus.bus.notices import DAY_INDEX
from nsebus.bus.reading import read_topic, topic_ids
from nsebus.core.day_index_writer import DayIndexWriter
from nsebus.core.first_writes import Output
from nsebus.core.transactions import TransactionalProducer
from nsebus.reader.archive_format import STANDING
from nsebus.reader.archived_messages import as_received, encoder
from nsebus.reader.arrow import ArrowTable
from nsebus.reader.columns import Columns
from nsebus.reader.day_plan import DayPlan, Lack
from nsebus.reader.day_tables import DayReader
from nsebus.reader.days import DayCatalogue, TopicDays

_TIMEOUT_SECONDS = 60


class Republisher:
    """A day goes in one transaction, with the entry of the day index that says that Kafka has it again."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._producer = TransactionalProducer(bus, "restore", _TIMEOUT_SECONDS)
        self._producer.open()
        self._index = DayIndexWriter(bus, "restore", range(bus.settings.partitions))

    def day(self, day: SourceDay, plans: Sequence[tuple[TopicDays, DayPlan]]) -> int:
        """Gives the number of records."""
        outputs: list[Output] = []
        whole = [
            (days, plan) for days, plan in plans if plan.lack not in (Lack.LOADED_TWICE, Lack.REPUBLISHING)
        ]
        for days, plan in whole:
            reader = DayReader(days)
            # A later version of a bar must stay the last. Other records that Kafka has must not come twice.
            tables = reader.whole_day(plan) if days.topic.compacted else reader.from_file(plan)
            table = reader.columns.concatenate(as_received(reader.columns, tables))
            is_numbered = "raw_offset" in reader.columns.names
            outputs += outputs_of(
                self._bus, reader.columns, [table.sort_by("raw_offset") if is_numbered else table]
            )
        for days, plan in whole:
            for shard, kept in days.kafka.kept.items() if not plan.lack else ():
                self._index.remake(day, shard, days.topic.name, days.kafka.topic_id, kept.start)
        self._index.note_records(outputs, may_be_one_day=True)
        self._commit(outputs)
        return len(outputs)

    def table(self, archive: DayCatalogue, name: str) -> int:
        """For a table that was deleted while the processors' state was not, so that they publish nothing."""
        bus = self._bus
        record = archive.file_record(name, STANDING)
        if not (record and record.rows and record.load == topic_ids(bus, [DAY_INDEX.name])[DAY_INDEX.name]):
            return 0
        reader = DayReader(TopicDays(archive, catalogue(bus.settings)[name]))
        newer = {message.key() for message in read_topic(bus, bus.topic(name))}
        archived = outputs_of(bus, reader.columns, reader.read_file(STANDING, record))
        outputs = [output for output in archived if output[2] not in newer]
        self._commit(outputs)
        return len(outputs)

    def close(self) -> None:
        self._index.close_all()
        self._commit([])

    def _commit(self, outputs: list[Output]) -> None:
        records = self._index.take() + outputs
        if records:
            self._producer.begin()
            self._producer.send(records)
            self._producer.commit()
            self._producer.wait()


def outputs_of(bus: Bus, columns: Columns, tables: Iterable[ArrowTable]) -> Iterator[Output]:
    """Each row as a record of its topic, on the partition that its instrument has now."""
    encode = encoder(bus, columns)
    count = bus.settings.partitions if columns.topic.partitioned else 1
    for table in tables:
        keys, values = encode(table)
        names = table[columns.name].to_pylist()
        numbers = {name: partition_of(name or "", count) for name in set(names)}
        yield from zip(repeat(bus.topic(columns.topic.name)), values, keys, map(numbers.__getitem__, names))
