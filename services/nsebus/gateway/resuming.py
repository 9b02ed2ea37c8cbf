"""A subscription's cursor, and the reading of what it has missed.

A cursor holds Kafka's offsets and nothing of one gateway's, so any gateway can go on from it.
"""

import asyncio
import re
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from nsebus.base.clock import DAY, SECOND, now
from nsebus.bus.reading import Partition, kept_ranges, read_ranges
from nsebus.gateway.records import RecordBatch, Refusal
from nsebus.gateway.threads import SharedAnswer, from_afar
from nsebus.gateway.topic import ServedTopic

_NUMBERS = r"[0-9]{1,19}(?:,[0-9]{1,19})*"
_CURSOR = re.compile(rf"1:([^:]+):([0-9]{{1,12}}):({_NUMBERS}):({_NUMBERS})(?::(.*))?", re.DOTALL)
_STRETCH_OFFSETS = 5000
_STRETCHES_KEPT = 24
_KEPT_SECONDS = 30
_READS_AT_ONCE = 2
_START_AGAIN = "subscribe without after"


@dataclass
class SocketCursor:
    """How much of a topic a subscription has been sent."""

    topic_id: str
    level_at: int
    """In seconds since 1970. What was published before then has been sent."""
    offsets: list[int]
    """For each partition, the first that has not been sent."""
    notices: list[int]
    """The same, for the retractions and the repairs."""
    key: str | None = None
    """While current values are being sent, the last one's key."""

    def __str__(self) -> str:
        offsets = ",".join(map(str, self.offsets))
        notices = ",".join(map(str, self.notices))
        text = f"1:{self.topic_id}:{self.level_at}:{offsets}:{notices}"
        return text if self.key is None else f"{text}:{self.key}"

    @classmethod
    def parse(cls, text: str) -> "SocketCursor":
        found = _CURSOR.fullmatch(text)
        if not found or found[4].count(",") != 1:
            raise Refusal(422, "after is not a cursor that a gateway gave; send one back unchanged")
        offsets = [int(each) for each in found[3].split(",")]
        notices = [int(each) for each in found[4].split(",")]
        return cls(found[1], int(found[2]), offsets, notices, found[5])


class ResumeRange(NamedTuple):
    offsets: range
    batch: RecordBatch


class Backlog:
    """Reads a topic's past in fixed stretches, which all who resume at about the same place share."""

    def __init__(self, topic: ServedTopic) -> None:
        self._topic = topic
        self._bus = topic.stream.bus
        self._kept = SharedAnswer(self._kept_offsets, seconds=0.5)
        self._stretches: dict[tuple[str, int, int], asyncio.Task[ResumeRange]] = {}
        self._threads = asyncio.Semaphore(_READS_AT_ONCE)

    async def check(self, cursor: SocketCursor) -> None:
        """Raises a Refusal unless Kafka has all that follows the cursor."""
        topic = self._topic
        if cursor.topic_id != topic.topic_id or len(cursor.offsets) != len(topic.offsets):
            raise Refusal(410, f"the cursor is not of {topic.stream.name} as it is now; {_START_AGAIN}")
        if tuple(cursor.offsets) == topic.offsets:
            return
        age = now() - cursor.level_at * SECOND
        if topic.stream.topic.compacted and age > self._bus.settings.kafka.retention.tombstone_days * DAY:
            raise self._too_old()
        for (_, number), kept in (await self._kept.get()).items():
            if cursor.offsets[number] < kept.start:
                raise self._too_old()

    async def stretch_at(self, partition: int, offset: int) -> ResumeRange:
        """The offset must be one that the topic's reader has passed."""
        place = (self._topic.topic_id, partition, offset // _STRETCH_OFFSETS)
        while True:
            task = self._stretches.get(place) or self._start_reading(place)
            stretch = await asyncio.shield(task)
            if offset < stretch.offsets.start:
                raise self._too_old()
            if offset < stretch.offsets.stop:
                return stretch
            if self._stretches.get(place) is task:  # the topic has grown since
                del self._stretches[place]

    def _start_reading(self, place: tuple[str, int, int]) -> asyncio.Task[ResumeRange]:
        if len(self._stretches) >= _STRETCHES_KEPT:
            del self._stretches[next(iter(self._stretches))]
        task = asyncio.create_task(self._read(place))
        self._stretches[place] = task
        return task

    async def _read(self, place: tuple[str, int, int]) -> ResumeRange:
        _, partition, number = place
        seconds = 0  # a failure is not kept
        try:
            async with self._threads:
                start = number * _STRETCH_OFFSETS
                stop = min(start + _STRETCH_OFFSETS, self._topic.offsets[partition])
                stretch = await from_afar(partial(self._fetch, partition, range(start, stop)))
            seconds = _KEPT_SECONDS
            return stretch
        finally:
            asyncio.get_running_loop().call_later(seconds, self._stretches.pop, place, None)

    def _fetch(self, partition: int, offsets: range) -> ResumeRange:
        at = (self._topic.stream.name, partition)
        kept = range(max(offsets.start, kept_ranges(self._bus, [at])[at].start), offsets.stop)
        return ResumeRange(kept, RecordBatch(self._topic.codec.records(read_ranges(self._bus, {at: kept}))))

    def _kept_offsets(self) -> dict[Partition, range]:
        return kept_ranges(self._bus, [(self._topic.stream.name, n) for n in range(len(self._topic.offsets))])

    def _too_old(self) -> Refusal:
        return Refusal(410, f"the cursor is too old: Kafka has dropped what followed it; {_START_AGAIN}")
