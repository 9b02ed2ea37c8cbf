"""Finds how far a shard had come when its checkpoints are gone, from the records that it published."""

from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import islice

from nsebus.base.errors import DataError, SetupError
from nsebus.bus.catalogue import DECODED
from nsebus.bus.checkpoints import GENERATION_STRIDE, Checkpoint, Position
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import GAP
from nsebus.bus.raw import raw_of
from nsebus.bus.reading import Partition, kept_ranges, partition_of, published_since, read_ranges
from nsebus.bus.saved_state import read_backwards
from nsebus.codec.avro import schema_id_of
from nsebus.codec.rows import RowReader
from nsebus.decoder.resuming import RawTopic
from nsebus.feeds.catalogue import SPECS

_CLOCK_SKEW_MICROS = 3_600_000_000


def checkpoints_from_output(
    bus: Bus, source: str, topic: RawTopic, shards: Collection[int], keep_alive: Callable[[], object]
) -> dict[int, Checkpoint]:
    """With no state. Empty if none of these shards has published anything that the raw topic still holds."""
    ranges = _where_to_look(bus, topic, shards)
    last: dict[Partition, int] = {}
    readers: dict[int, RowReader] = {}

    def is_done(at: Partition) -> bool:
        keep_alive()
        return at in last

    for message in read_backwards(bus, ranges, is_done):
        with suppress(DataError, SetupError):  # a stray record is no evidence
            schema_id = schema_id_of(value := message.value() or b"")
            if schema_id not in readers:
                readers[schema_id] = RowReader(bus.schemas.by_id(schema_id), ("source", "raw_offset"))
            name, raw_offset = readers[schema_id].read(value)
            if name == source and raw_offset is not None:
                last.setdefault(partition_of(message), raw_offset)
    found = {}
    for shard in shards if last else ():
        raw_offset = max((offset for (_, number), offset in last.items() if number == shard), default=-1)
        generation, offset = divmod(raw_offset + 1, GENERATION_STRIDE)
        found[shard] = Checkpoint(Position(max(offset, topic.kept.start)), b"", generation=generation)
    return found


def _where_to_look(bus: Bus, topic: RawTopic, shards: Collection[int]) -> dict[Partition, range]:
    """The feed's topics, since its oldest raw record. Dead letters do not say which shard wrote them."""
    for message in islice(read_ranges(bus, {(topic.name, 0): topic.kept}), 100):
        with suppress(DataError, SetupError):
            layouts = SPECS[raw_of(message).receipt.feed].messages.values()
            written = [GAP, *(DECODED[layout.topic] for layout in layouts)]
            partitions = {(bus.topic(t.name), n) for t in written for n in shards if t.partitioned or n == 0}
            since = message.timestamp()[1] * 1000 - _CLOCK_SKEW_MICROS
            return published_since(bus, kept_ranges(bus, partitions), since)
    return {}
