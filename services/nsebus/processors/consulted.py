"""The small derived topics that every shard needs whole, as Kafka Streams has global tables. No I/O."""

from collections.abc import Hashable, Iterable
from typing import Any

from nsebus.avro.rows import field_names
from nsebus.base.errors import DataError, Reason
from nsebus.core.jobs import CONSULTED
from nsebus.derived.identity.tables import DEPARTURES, Departure
from nsebus.processors.topology import OutputTopic, SchemaLookup


class ConsultedTables:
    """What stands on them, in all their partitions. One copy serves all of a processor's shards."""

    def __init__(self, schemas: SchemaLookup, partitions: Iterable[Hashable]) -> None:
        self.records: dict[str, dict[str, dict[str, Any]]] = {name: {} for name in CONSULTED}
        self.changes = 0
        self._topics = {name: OutputTopic(table, schemas) for name, table in CONSULTED.items()}
        self._ends: dict[Hashable, int | None] = dict.fromkeys(partitions)

    @property
    def position(self) -> int | None:
        """The sum of the ends that it has reached. None until it has read every partition through."""
        ends = [end for end in self._ends.values() if end is not None]
        return sum(ends) if len(ends) == len(self._ends) else None

    def reach(self, partition: Hashable, end: int) -> None:
        self._ends[partition] = end

    def add(self, topic: str, key: str, value: bytes | None) -> None:
        """Raises DataError for a record that no processor wrote."""
        if value is None:
            self.records[topic].pop(key, None)
        else:
            self.records[topic][key] = self._read(topic, value)
        self.changes += 1

    def _read(self, topic: str, value: bytes) -> dict[str, Any]:
        _, trade_date, version = self._topics[topic].header(value)
        record = self._topics[topic].read(value)
        if isinstance(record, tuple):
            record = dict(zip(field_names(CONSULTED[topic].schema or {}), record, strict=False))
        needed = Departure._fields if topic == DEPARTURES.name else ()
        if None in (trade_date, version, record.get("instrument")) or not record.keys() >= set(needed):
            raise DataError(Reason.BAD_FRAME, "it is a record of another topic")
        return record
