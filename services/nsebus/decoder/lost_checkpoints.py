"""Finds how far a shard had come when its checkpoints are gone, from the records that it published."""

from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import islice

from nsebus.avro.framing import schema_id_of
from nsebus.avro.rows import Readers, RowReader
from nsebus.base.errors import DataError, SetupError
from nsebus.bus.catalogue import DECODED
from nsebus.bus.checkpoints import GENERATION_STRIDE, Checkpoint, Position
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import GAP
from nsebus.bus.raw import raw_of
from nsebus.bus.reading import Partition, kept_ranges, partition_of, published_since, read_ranges
from nsebus.bus.saved_state import read_backwards
from nsebus.decoder.resuming import RawTopic
from nsebus.decoder.task import LastPublished
from nsebus.feeds.catalogue import SPECS

_CLOCK_SKEW_MICROS = 3_600_000_000


def last_published(
    bus: Bus, source: str, topic: RawTopic, shards: Collection[int], keep_alive: Callable[[], object]
) -> dict[int, LastPublished]:
    """For each of these shards that has published anything that the raw topic still holds."""
    found: dict[int, LastPublished] = {}
    passed: set[Partition] = set()
    readers = Readers(
        lambda value: RowReader(bus.schemas.by_id(schema_id_of(value)), ("source", "raw_offset")).read
    )

    def is_done(at: Partition) -> bool:
        keep_alive()
        return at in passed

    for message in read_backwards(bus, _where_to_look(bus, topic, shards), is_done):
        with suppress(DataError, SetupError):  # a stray record is no evidence
            name, raw_offset = readers.read(message.value() or b"")
            if name != source or raw_offset is None:
                continue
            its_topic, shard = partition_of(message)
            if shard not in found or raw_offset > found[shard].raw_offset:
                found[shard] = LastPublished(raw_offset, Counter())
            if raw_offset == found[shard].raw_offset:
                found[shard].counts[its_topic] += 1
            else:
                passed.add((its_topic, shard))
    return found


def checkpoint_after(last: LastPublished | None, topic: RawTopic) -> Checkpoint:
    """With no state."""
    generation, offset = divmod(last.raw_offset + 1 if last else 0, GENERATION_STRIDE)
    return Checkpoint(Position(max(offset, topic.kept.start)), b"", generation=generation)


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
