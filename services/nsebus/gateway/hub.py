"""Every topic that the gateway serves, each with its one reader."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from typing import NamedTuple

from confluent_kafka.admin import OffsetSpec

from nsebus.base.clock import DAY, now, to_micros
from nsebus.base.text import suggest
from nsebus.base.waiting import Deadline
from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import offsets, topic_ids
from nsebus.bus.retractions import Retractions
from nsebus.client import topics
from nsebus.client.following import Identities
from nsebus.gateway.encoding import Fields
from nsebus.gateway.fairness import Shares
from nsebus.gateway.reader import BarsReader, TopicReader
from nsebus.gateway.records import Filter, Record, Refusal
from nsebus.gateway.resuming import Backlog
from nsebus.gateway.tables import Newest, Store, TopicTable
from nsebus.gateway.threads import from_afar
from nsebus.gateway.topic import ServedTopic
from nsebus.reader.stream import TopicStream
from nsebus.runtime import metrics

_NOTICES: dict[str, str] = {topics.RETRACTIONS: "retraction", topics.REPAIRS: "repair"}
_READ_FIRST = (*_NOTICES, topics.LATEST, topics.INSTRUMENTS, topics.LATEST_OPEN_INTEREST, topics.LINKS)
"""The gateway has started once it has read these, none of which grows with the days that Kafka keeps."""
_READ_NEXT = (topics.SHAREHOLDING, topics.RESULTS, topics.CORPORATE_ANNOUNCEMENT)
"""These are quiet, and are always read too. Any other topic is read only while someone wants it."""
_LINGER_SECONDS = 30
_STORE_LINGER_SECONDS = 900
"""Filling a store again takes a while."""
_WATCH_SECONDS = 2
_DORMANT = 7 * DAY
"""A source that has been silent for so much longer than another does not keep its bars in memory."""


class SocketEvent(NamedTuple):
    """A retraction or a repair."""

    kind: int
    """Its topic's place among the two."""
    offset: int
    event: Fields


class Hub:
    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.settings = bus.settings.gateway
        self.shares = Shares(self.settings)
        self.streams = {
            name: TopicStream(bus, bus.topic(name), topic, 0)
            for name, topic in catalogue(bus.settings).items()
            if topic.schema and not name.startswith("internal.")
        }
        """What may be served. Raw and internal topics are not among them."""
        self.has_started = False
        self._retractions = Retractions()
        self._notices: list[list[SocketEvent]] = [[] for _ in _NOTICES]
        self._readers: dict[str, TopicReader] = {}
        self._backlogs: dict[str, Backlog] = {}
        self._identities: tuple[tuple[int, ...], Identities] = ((), Identities([]))
        self._users: Counter[str] = Counter()
        self._unused_for: dict[str, Deadline] = {}

    @property
    def stale_since(self) -> datetime | None:
        return min(filter(None, (each.topic.stale_since for each in self._readers.values())), default=None)

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._watch_kafka())
                tasks.create_task(self._review())
                await self._start()
        finally:
            for reader in self._readers.values():
                reader.stopping.set()

    def join(self, seconds: float) -> None:
        """Waits for the readers to close their consumers, after `run` has ended."""
        deadline = Deadline(seconds)
        for reader in self._readers.values():
            reader.join(deadline.remaining)

    def find(self, name: str) -> TopicStream:
        """The name may have the prefix."""
        stream = self.streams.get(name) or self.streams.get(name.removeprefix(self.bus.topic("")))
        if stream is None:
            raise Refusal(404, f"the gateway serves no topic {name!r}; {suggest(name, self.streams)}")
        return stream

    def check_started(self) -> None:
        if not self.has_started:
            waiting = (each.topic for each in self._readers.values() if not each.topic.has_settled.is_set())
            problem = next((topic.problem for topic in waiting if topic.problem), None)
            raise Refusal(503, problem or "the gateway is still catching up with Kafka; try again shortly")

    def topic(self, name: str) -> ServedTopic:
        """Has the topic read for a while. It may not have caught up."""
        with self.reading(name) as topic:
            return topic

    async def caught_up(self, name: str, *, partial: bool = False) -> ServedTopic:
        topic = self.topic(name)
        await topic.caught_up(partial=partial)
        return topic

    @contextmanager
    def reading(self, name: str) -> Iterator[ServedTopic]:
        """Has the topic read for the length of the block, and a while longer."""
        self.check_started()
        topic = self._readers[name].topic if name in self._readers else self._read(name)
        self._users[name] += 1
        try:
            yield topic
        finally:
            self._users[name] -= 1
            if name not in _READ_FIRST and name not in _READ_NEXT:
                has_store = topic.stream.topic.compacted
                self._unused_for[name] = Deadline(_STORE_LINGER_SECONDS if has_store else _LINGER_SECONDS)

    async def identities(self) -> Identities:
        """What the links say now."""
        links = await self.caught_up(topics.LINKS, partial=True)
        if self._identities[0] != links.offsets:
            records = (links.codec.typed(record.value or b"") for record in links.select(Filter()))
            self._identities = (links.offsets, Identities.of_records(records))
        return self._identities[1]

    def backlog(self, topic: ServedTopic) -> Backlog:
        return self._backlogs[topic.stream.topic.name]

    def notice_offsets(self) -> list[int]:
        """For each kind, the offset after the last that has been read."""
        return [notices[-1].offset + 1 if notices else 0 for notices in self._notices]

    def notices_since(self, offsets: Sequence[int]) -> Sequence[SocketEvent]:
        found: list[SocketEvent] = []
        for notices, offset in zip(self._notices, offsets, strict=True):
            if notices and notices[-1].offset >= offset:
                found += [each for each in notices if each.offset >= offset]
        return found

    async def _start(self) -> None:
        for topic in [self._read(name) for name in _READ_FIRST]:
            await topic.has_settled.wait()
        for name in _READ_NEXT:
            self._read(name)
        self.has_started = True

    def _read(self, name: str) -> ServedTopic:
        topic = ServedTopic(self.streams[name], self._retractions)
        make_store: Callable[[], Store] | None = TopicTable if topic.stream.topic.compacted else None
        if name == topics.CORPORATE_ANNOUNCEMENT:
            make_store = partial(Newest, self.settings.max_announcements)
        if name in _NOTICES:
            topic.on_record = partial(self._take_notice, topic)
        self._backlogs[name] = Backlog(topic)
        self._readers[name] = (
            BarsReader(topic, self.settings.max_bars, self._first_date)
            if topic.stream.topic.schema_name == "bar"
            else TopicReader(topic, make_store, is_live=not make_store and name not in _NOTICES)
        )
        self._readers[name].start()
        return topic

    def _take_notice(self, notices: ServedTopic, record: Record) -> None:
        """Compacted topics need none: a repair or a retraction changes their keys."""
        name = notices.stream.topic.name
        kind = list(_NOTICES).index(name)
        fields = notices.codec.fields(record.value)
        del fields["topic"]
        notice = SocketEvent(kind, record.offset, {"event": _NOTICES[name]} | fields)
        if record.offset < self.notice_offsets()[kind]:
            return  # its topic is being read again
        self._notices[kind].append(notice)
        if name == topics.RETRACTIONS:
            self._retractions.add(fields["source"], record.trade_date, record.raw_offset)
        for topic in (reader.topic for reader in self._readers.values()):
            if isinstance(topic.store, Newest):
                topic.store.withdraw(topic.is_withdrawn)
            topic.fanout.wake()

    def _first_date(self) -> int | None:
        latest = self._readers[topics.LATEST].topic
        newest: dict[str | None, Record] = {}
        for record in latest.select(Filter()) if latest.is_caught_up else ():
            if record.trade_date >= newest.get(record.source, record).trade_date:
                newest[record.source] = record
        received = {each: to_micros(latest.codec.fields(each.value)["ts_recv"]) for each in newest.values()}
        awake = (each for each, at in received.items() if at > max(received.values()) - _DORMANT)
        return min((each.trade_date for each in awake), default=None)

    async def _watch_kafka(self) -> None:
        """Gives each reader Kafka's present end to reach. One that does not, for any reason, turns stale."""
        while True:
            await asyncio.sleep(min(_WATCH_SECONDS, self.settings.stale_seconds / 4))
            readers = {name: each for name, each in self._readers.items() if each.partitions}
            with suppress(Refusal):
                await from_afar(partial(self._set_goals, readers))

    def _set_goals(self, readers: dict[str, TopicReader]) -> None:
        at = now()
        ids = topic_ids(self.bus, readers)
        waiting = []
        for name, reader in readers.items():
            if ids.get(name) != reader.topic_id:
                reader.topic_id = None
            elif reader.goal is None:
                waiting.append(reader)
        partitions = [partition for reader in waiting for partition in reader.partitions]
        ends = offsets(self.bus, partitions, OffsetSpec.latest())  # type: ignore[no-untyped-call]
        for reader in waiting:
            reader.goal = ends, at

    async def _review(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            for name, linger in list(self._unused_for.items()):
                if linger.passed and not self._users[name] and not self.stale_since:
                    del self._unused_for[name]
                    del self._backlogs[name]
                    self._readers.pop(name).stopping.set()
                    metrics.GATEWAY_HELD.labels(name).set(0)
                    metrics.GATEWAY_STALE.labels(name).set(0)
            for name, reader in self._readers.items():
                topic = reader.topic
                topic.review_staleness(now(), self.settings.stale_seconds)
                metrics.GATEWAY_STALE.labels(name).set(bool(topic.stale_since or topic.problem))
                metrics.GATEWAY_HELD.labels(name).set(len(topic.store or ()))
            metrics.GATEWAY_SOCKETS.set(self.shares.sockets.used)
