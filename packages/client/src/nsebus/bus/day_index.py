"""The day index: at which offsets each source's trade date lies, so that a reader knows what has expired.

A decoder or a processor writes its entries in the same transaction as the records that they describe. A
span is opened with its day's first record and closed when the day falls quiet, so entries are few.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

from confluent_kafka import Message
from pydantic import TypeAdapter

from nsebus.base.clock import to_date, to_days
from nsebus.base.errors import SetupError
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import DAY_INDEX
from nsebus.bus.reading import Partition, kept_ranges, partition_of, read_ranges, topic_ids
from nsebus.bus.strays import pass_over_message

VERSION = 1
ARCHIVE_NOTE = "archive"
"""The key of the archive's last word: when it ran, and its problems."""
RESTORE_NOTE = "restore"
"""The key of the ids that the tables had when `restore` last filled them."""


class SourceDay(NamedTuple):
    """A source's trade date."""

    source: str
    trade_date: int
    """In days since 1970."""

    def __str__(self) -> str:
        return f"{self.source} on {to_date(self.trade_date)}"


FIRST_WRITES = SourceDay("", 0)
"""Its spans say where each writer's index begins. Records before that are found only by reading them."""


class OffsetSpan(NamedTuple):
    """Offsets of one partition. In a topic that was deleted and made again, they mean nothing."""

    topic_id: str
    partition: int
    start: int
    stop: int | None
    """None while more may come."""


@dataclass
class IndexEntry:
    """What one writer has published of a source's trade date. Topics are named without their prefix."""

    spans: dict[str, list[OffsetSpan]] = field(default_factory=dict)
    remade: dict[str, list[OffsetSpan]] = field(default_factory=dict)
    """By topic, the offsets from which Kafka had all of a partition's share when that was last made anew."""
    load: str = ""
    """Names the raw record at which a decoder that knew nothing of the day began it."""
    includes: str | None = None
    """An archived load that `restore` has added to this one."""
    restored: list[str] = field(default_factory=list)
    """The topics whose records of the day `restore` has left in the archive."""
    retraction: int = -1
    """The `raw_offset` of the last marker that withdrew the day."""
    is_republishing: bool = False
    is_unmended: bool = False
    """Whether the day's bars lack records that came after its others had expired."""

    def pack(self) -> bytes:
        return b'{"version":%d,"entry":%b}' % (VERSION, _ENTRY.dump_json(self, exclude_defaults=True))


@dataclass
class _Packed:
    version: int
    entry: IndexEntry | None = None


_ENTRY = TypeAdapter(IndexEntry)
_PACKED = TypeAdapter(_Packed)


def key_of(day: SourceDay, writer: str) -> str:
    return f"{day.source}|{to_date(day.trade_date)}|{writer}"


def day_of_bar(key: bytes | str) -> SourceDay:
    """A bar's key is its source, instrument and start."""
    text = key if isinstance(key, str) else key.decode()
    return SourceDay(text.partition("|")[0], to_days(date.fromisoformat(text.rpartition("|")[2][:10])))


class _PartitionRead(NamedTuple):
    """One partition of the index, as far as it has been read."""

    topic_id: str = ""
    stop: int = 0
    last: Mapping[SourceDay | None, Mapping[str, Message]] = {}
    """By day and writer. Under None are the notes, by key."""


_read: dict[tuple[str, Partition], _PartitionRead] = {}
"""By cluster too. The index grows with every day, so a process that asks again reads only what is new."""


class DayIndex:
    """The index as it is now. An entry is parsed only when its day is asked for."""

    def __init__(self, bus: Bus, partitions: Iterable[int] | None = None) -> None:
        self.partitions = bus.partition_counts().get(DAY_INDEX.name, 0)
        numbers = range(self.partitions) if partitions is None else partitions
        topic_id = topic_ids(bus, [DAY_INDEX.name]).get(DAY_INDEX.name, "")
        kept = kept_ranges(bus, [(bus.topic(DAY_INDEX.name), number) for number in numbers])
        last = {}
        unread = {}
        for at, span in kept.items():
            known = _read.get((bus.servers, at), _PartitionRead())
            holds = known.topic_id == topic_id and not span.start and known.stop <= span.stop
            last[at] = dict(known.last if holds else {})
            unread[at] = range(known.stop, span.stop) if holds else span
        for message in {(each.partition(), each.key()): each for each in read_ranges(bus, unread)}.values():
            day, writer = _parse_key(message.key() or b"")
            days = last[partition_of(message)]
            days[day] = {**days.get(day, {}), writer: message}
        _read.update({(bus.servers, at): _PartitionRead(topic_id, kept[at].stop, last[at]) for at in kept})
        self._last = list(last.values())

    @property
    def days(self) -> set[SourceDay]:
        return {day for days in self._last for day in days if day} - {FIRST_WRITES}

    def days_among(self, topic: str, topic_id: str, offsets: range) -> set[SourceDay]:
        """Those that have records at these offsets, in the partitions that were read."""
        spans = (
            (day, span)
            for day in self.days
            for _, entry in self.entries(day)
            for span in entry.spans.get(topic, ())
        )
        return {
            day
            for day, span in spans
            if span.topic_id == topic_id
            and span.start < offsets.stop
            and (span.stop or offsets.stop) > offsets.start
        }

    def note(self, key: str) -> dict[str, Any]:
        """It is empty if there is none."""
        with suppress(ValueError, TypeError):
            return dict(json.loads(dict(self._messages(None)).get(key, Message()).value() or b"{}"))
        return {}

    def entries(self, day: SourceDay) -> Iterator[tuple[str, IndexEntry]]:
        """Each with its writer's name."""
        for writer, message in self._messages(day):
            try:
                packed = _PACKED.validate_json(message.value() or b"")
            except ValueError:
                pass_over_message(message, "it is no entry of the day index")
                continue
            if packed.version > VERSION:
                raise SetupError(f"the day index is in format {packed.version}; upgrade nsebus")
            if packed.entry:
                yield writer, packed.entry

    def _messages(self, day: SourceDay | None) -> list[tuple[str, Message]]:
        return [each for days in self._last for each in days.get(day, {}).items() if each[1].value()]


def _parse_key(key: bytes) -> tuple[SourceDay | None, str]:
    name = key.decode(errors="replace")
    with suppress(ValueError):
        source, day, writer = name.split("|")
        return SourceDay(source, to_days(date.fromisoformat(day))), writer
    return None, name
