"""Keeps some shards' entries of the day index in step with what their owner publishes."""

import io
import time
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import pairwise
from operator import indexOf, itemgetter

import fastavro
from confluent_kafka.admin import OffsetSpec

from nsebus.avro.framing import FRAME_SIZE
from nsebus.avro.schema import SOURCE
from nsebus.base.clock import now, to_days, trade_date_at
from nsebus.bus.catalogue import catalogue, is_dated
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import FIRST_WRITES, DayIndex, IndexEntry, OffsetSpan, SourceDay, day_of_bar, key_of
from nsebus.bus.notices import DAY_INDEX
from nsebus.bus.reading import Partition, offsets, topic_ids
from nsebus.core.first_writes import Output

_Place = tuple[SourceDay, int]
"""A day and a shard."""

_QUIET_SECONDS = 1
_QUIET_TODAY_SECONDS = 300
"""Longer than a live feed's pauses, each of which would cost two entries."""
_MOST_SPANS = 6
"""For a topic. A day that is filled a week later must not seem to have had records in between."""
_HEAD = fastavro.parse_schema(
    {"type": "record", "name": "Head", "fields": [SOURCE, {"name": "trade_date", "type": "int"}]}
)


class DayIndexWriter:
    """Tell it what a transaction holds, and add what `take` gives. After a failure, make a new one."""

    def __init__(self, bus: Bus, role: str, shards: Sequence[int]) -> None:
        """Make it once the shards' former owners are fenced."""
        self._bus = bus
        self._role = role
        self._shards = shards
        self._dated = {bus.topic(name) for name, topic in catalogue(bus.settings).items() if is_dated(topic)}
        index = DayIndex(bus, shards)
        names = {self._name(shard): shard for shard in shards}
        self._entries: dict[_Place, IndexEntry] = {
            (day, names[writer]): entry
            for day in (*index.days, FIRST_WRITES)
            for writer, entry in index.entries(day)
            if writer in names
        }
        self._unmended = {
            n: {day for (day, at), e in self._entries.items() if at == n and e.is_unmended} for n in shards
        }
        self._closing_at: dict[_Place, float] = {}
        self._read_until: dict[tuple[_Place, str], int] = {}
        self._changed: set[_Place] = set()
        self._opening: dict[tuple[_Place, Partition], int] = {}
        """How far beyond the partition's present end each new span starts."""
        self._close([place for place, entry in self._entries.items() if _open_spans(entry)])

    def set_unmended(self, shard: int, days: set[SourceDay]) -> None:
        for day in days ^ self._unmended[shard]:
            self.change(day, shard).is_unmended = day in days
        self._unmended[shard] = days

    def entry(self, day: SourceDay, shard: int) -> IndexEntry:
        """To read. `change` gives it to write."""
        return self._entries.get((day, shard)) or IndexEntry()

    def change(self, day: SourceDay, shard: int) -> IndexEntry:
        self._changed.add((day, shard))
        return self._entries.setdefault((day, shard), IndexEntry())

    def note_records(self, outputs: Sequence[Output], *, may_be_one_day: bool = False) -> None:
        """Those of a transaction. `may_be_one_day` says that they are, if the first and the last are."""
        ends = {self._day_of(output) for output in (*outputs[:1], *outputs[-1:])}
        samples: set[tuple[SourceDay | None, str, int]]
        if may_be_one_day and len(ends) == 1 and None not in ends:
            day = ends.pop()
            samples = {
                (day, topic, n) for topic, n in set(map(itemgetter(0, 3), outputs)) if topic in self._dated
            }
        else:
            heads = {
                (t, _head(value) if value else None, "" if value else key, n)
                for t, value, key, n in outputs
                if t in self._dated
            }
            samples = {(self._day_of(head), head[0], head[3]) for head in heads}
        days = {day for day, _, _ in samples if day}
        for day, topic, number in samples:
            shard = number if number in self._shards else self._shards[0]
            if day and not self._touch(day, shard, self._short(topic), number):
                own = (self._day_of(each) for each in outputs if each[0] == topic and each[3] == number)
                ahead = indexOf(own, day) if len(days) > 1 else 0
                self._opening.setdefault(((day, shard), (topic, number)), ahead)

    def note_input(self, day: SourceDay, topic: str, topic_id: str, read: range) -> None:
        """Shard 0 has read these offsets of a raw topic, and they hold the day."""
        self._read_until[(day, 0), topic] = read.stop
        if not self._touch(day, 0, topic, 0):
            self._open((day, 0), topic, OffsetSpan(topic_id, 0, read.start, None))

    def remake(self, day: SourceDay, shard: int, topic: str, topic_id: str, start: int) -> None:
        """From this offset on, the topic has all of the shard's share of the day."""
        if self._bus.topic(topic) in self._dated:
            entry = self.change(day, shard)
            entry.spans[topic] = [span for span in entry.spans.get(topic, ()) if span.topic_id == topic_id]
            entry.remade[topic] = [OffsetSpan(topic_id, shard, start, start)]

    def close_all(self) -> None:
        self._close(list(self._closing_at))

    def withdraw(self, day: SourceDay, shard: int, keeping: Collection[str] = ()) -> IndexEntry:
        """Forgets the day's spans, but for those in some topics."""
        kept = {topic: spans for topic, spans in self.entry(day, shard).spans.items() if topic in keeping}
        restored = [topic for topic in self.entry(day, shard).restored if topic in keeping]
        self._entries[day, shard] = IndexEntry(kept, restored=restored)
        return self.change(day, shard)

    @property
    def is_opening(self) -> bool:
        """Whether `take` will look up where a span starts."""
        return bool(self._opening)

    @property
    def is_due(self) -> bool:
        """Whether `take` has something to give."""
        return bool(self._changed or self._opening or self._quiet())

    def take(self, *, is_first: bool = True) -> list[Output]:
        """Call it before the records that were noted are sent, and after the last commit has ended.

        `is_first` says that the transaction has sent nothing yet, so that each partition's end is known.
        """
        self._close(self._quiet() if is_first else [])
        ids, ends = self._ends({partition for _, partition in self._opening})
        for (place, (topic, number)), ahead in self._opening.items():
            start = ends.get((topic, number), 0) + ahead
            name = self._short(topic)
            self._open(place, name, OffsetSpan(ids.get(name, ""), number, start, None))
        topic = self._bus.topic(DAY_INDEX.name)
        taken: list[Output] = [
            (topic, self._entries[day, shard].pack(), key_of(day, self._name(shard)), shard)
            for day, shard in self._changed
        ]
        self._changed.clear()
        self._opening.clear()
        return taken

    def _day_of(self, output: Output) -> SourceDay | None:
        """Each record begins with its source and trade date, and only bars have tombstones."""
        topic, value, key, _ = output
        if topic not in self._dated:
            return None
        return _day_of_value(_head(value)) if value else day_of_bar(key)

    def _touch(self, day: SourceDay, shard: int, topic: str, number: int) -> bool:
        """Keeps the day open. Says whether it has an open span in this partition."""
        is_today = day.trade_date == to_days(trade_date_at(now()))
        seconds = _QUIET_TODAY_SECONDS if is_today else _QUIET_SECONDS
        self._closing_at[day, shard] = time.monotonic() + seconds
        spans = self.entry(day, shard).spans.get(topic, ())
        return any(span.stop is None and span.partition == number for span in spans)

    def _quiet(self) -> list[_Place]:
        present = time.monotonic()
        return [place for place, at in self._closing_at.items() if at <= present]

    def _open(self, place: _Place, name: str, span: OffsetSpan) -> None:
        entry = self.change(*place)
        entry.spans[name] = _joined([*entry.spans.get(name, ()), span])
        firsts = self.entry(FIRST_WRITES, place[1]).spans.get(name, [])
        if not any(each[:2] == span[:2] for each in firsts):
            self.change(FIRST_WRITES, place[1]).spans[name] = [*firsts, span._replace(stop=span.start)]

    def _close(self, places: Sequence[_Place]) -> None:
        spans = [(place, *each) for place in places for each in _open_spans(self.entry(*place))]
        ids, ends = self._ends({(self._bus.topic(name), span.partition) for _, name, span in spans})
        for place, name, span in spans:
            end = ends.get((self._bus.topic(name), span.partition), 0)
            closed = [span._replace(stop=self._read_until.pop((place, name), end))]
            if ids.get(name) != span.topic_id:  # deleted meanwhile, so the rest is in the new topic
                closed = [span._replace(stop=span.start + 1), OffsetSpan(ids.get(name, ""), span[1], 0, end)]
            own = self.change(*place).spans[name]
            own.remove(span)
            own += closed
        for place in places:
            self._closing_at.pop(place, None)

    def _ends(self, partitions: Collection[Partition]) -> tuple[dict[str, str], dict[Partition, int]]:
        """The ids of those topics that exist, and the ends of their partitions."""
        if not partitions:
            return {}, {}
        ids = topic_ids(self._bus, {self._short(topic) for topic, _ in partitions})
        present = [at for at in partitions if self._short(at[0]) in ids]
        return ids, offsets(self._bus, present, OffsetSpec.latest())  # type: ignore[no-untyped-call]

    def _name(self, shard: int) -> str:
        return f"{self._role}-{shard}"

    def _short(self, topic: str) -> str:
        return topic.removeprefix(self._bus.topic(""))


def _open_spans(entry: IndexEntry) -> list[tuple[str, OffsetSpan]]:
    return [(topic, span) for topic, spans in entry.spans.items() for span in spans if span.stop is None]


def _joined(spans: list[OffsetSpan]) -> list[OffsetSpan]:
    """With the two nearest as one, if they touch or if there are too many."""
    gaps = [
        (later.start - earlier.stop, at)
        for at, (earlier, later) in enumerate(pairwise(spans))
        if earlier[:2] == later[:2] and earlier.stop is not None
    ]
    gap, at = min(gaps, default=(0, None))
    if at is not None and (gap <= 0 or len(spans) > _MOST_SPANS):
        start = min(spans[at].start, spans[at + 1].start)
        spans[at : at + 2] = [spans[at + 1]._replace(start=start)]
    return spans


def _head(value: bytes) -> bytes:
    """As far as the trade date can reach, given the first byte of the source's length."""
    return value[: FRAME_SIZE + 5 + value[FRAME_SIZE] // 2]


@lru_cache(maxsize=1024)
def _day_of_value(head: bytes) -> SourceDay:
    return SourceDay(**fastavro.schemaless_reader(io.BytesIO(head[FRAME_SIZE:]), _HEAD))  # type: ignore[arg-type]
