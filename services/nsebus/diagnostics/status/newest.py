"""Reads the ends of topics, so that the time taken does not grow with their size."""

from collections.abc import Collection, Mapping
from dataclasses import fields
from datetime import datetime
from itertools import chain, groupby, islice
from operator import itemgetter

from confluent_kafka.admin import OffsetSpec

from nsebus.base.clock import to_datetime, to_micros
from nsebus.bus.catalogue import CHECKPOINTS
from nsebus.bus.checkpoints import Checkpoint
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import DEAD_LETTER
from nsebus.bus.reading import Partition, kept_ranges, offsets, read_ranges
from nsebus.bus.status import STATUS
from nsebus.diagnostics.status.report import DeadLetters, Receiver

STATUS_RECORDS = 20_000
DEAD_LETTER_RECORDS = 2_000


def published_since(bus: Bus, kept: Mapping[Partition, range], moment: datetime) -> dict[Partition, range]:
    """The part of each range that was published from that moment on."""
    spec = OffsetSpec.for_timestamp(to_micros(moment) // 1000)
    firsts = offsets(bus, kept, spec)
    return {at: range(firsts[at] if firsts[at] >= 0 else span.stop, span.stop) for at, span in kept.items()}


def newest_receivers(bus: Bus) -> dict[str, list[Receiver]]:
    """By source. Compaction leaves a long-dead receiver at the start, and the others are at the end."""
    at = bus.topic(STATUS.name), 0
    kept = kept_ranges(bus, [at])[at]
    start = islice(read_ranges(bus, {at: kept[:-STATUS_RECORDS]}), STATUS_RECORDS)
    values = {m.key(): m.value() for m in chain(start, read_ranges(bus, {at: kept[-STATUS_RECORDS:]}))}
    records = sorted(
        map(bus.schemas.read, filter(None, values.values())), key=itemgetter("source", "receiver")
    )
    return {
        source: [Receiver(**{f.name: record[f.name] for f in fields(Receiver)}) for record in own]
        for source, own in groupby(records, itemgetter("source"))
    }


def newest_checkpoints(bus: Bus, sources: Collection[str]) -> dict[tuple[str, int], Checkpoint]:
    """By source and shard, looked for ever further back until each shard has one for every source."""
    topic, span = bus.topic(CHECKPOINTS.name), 64
    unread = kept_ranges(bus, [(topic, shard) for shard in range(bus.settings.partitions)])
    found: dict[tuple[str, int], bytes | None] = {}
    while unread:
        older = read_ranges(bus, {at: kept[-span:] for at, kept in unread.items()})
        found = {((m.key() or b"").decode(), m.partition() or 0): m.value() for m in older} | found
        unread = {
            at: kept[:-span]
            for at, kept in unread.items()
            if kept[:-span] and any((source, at[1]) not in found for source in sources)
        }
        span *= 16
    return {key: Checkpoint.unpack(value) for key, value in found.items() if value}


def dead_letters_since(bus: Bus, moment: datetime) -> dict[str, DeadLetters]:
    """By source."""
    at = bus.topic(DEAD_LETTER.name), 0
    recent = published_since(bus, kept_ranges(bus, [at]), moment)[at]
    found: dict[str, DeadLetters] = {}
    for message in read_ranges(bus, {at: recent[-DEAD_LETTER_RECORDS:]}):
        letter = bus.schemas.read(message.value() or b"")
        source, reason = letter["source"], letter["reason"]
        counts = found[source].by_reason if source in found else {}
        found[source] = DeadLetters(
            counts | {reason: counts.get(reason, 0) + 1},
            letter["explanation"],
            to_datetime(message.timestamp()[1] * 1000),
            uncounted=len(recent) > DEAD_LETTER_RECORDS,
        )
    return found
