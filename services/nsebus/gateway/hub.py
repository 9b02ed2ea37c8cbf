"""Every topic that the gateway serves, each with its one reader."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from confluent_kafka import KafkaException
from confluent_kafka.admin import OffsetSpec

from nsebus.base import metrics
from nsebus.base.clock import DAY, now, to_micros
from nsebus.base.errors import NsebusError
from nsebus.base.text import suggest
from nsebus.base.waiting import Deadline
from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.reader.stream import TopicStream
from nsebus.bus.reading import offsets, topic_ids
from nsebus.bus.retractions import Retractions
from nsebus.client import topics
from nsebus.gateway.reader import BarsReader, TopicReader
from nsebus.gateway.records import Filter, Record, Refusal
from nsebus.gateway.tables import Newest, Store, Table
from nsebus.gateway.threads import in_thread
from nsebus.gateway.topic import ServedTopic

_STANDING = (
    topics.RETRACTIONS,
    topics.REPAIRS,
    topics.LATEST,
    topics.INSTRUMENTS,
    topics.LATEST_OPEN_INTEREST,
    topics.SHAREHOLDING,
    topics.RESULTS,
    topics.CORPORATE_ANNOUNCEMENT,
)
"""These and the bars are always read. Any other topic is read while it has a socket."""
_NOTICES: dict[str, str] = {topics.RETRACTIONS: "retraction", topics.REPAIRS: "repair"}
_LINGER_SECONDS = 30
_WATCH_SECONDS = 2
_DORMANT = 7 * DAY
"""A source that has been silent for so much longer than another does not keep its bars in memory."""


class Hub:
    def __init__(self, bus: Bus) -> None:
        self.bus, self.settings = bus, bus.settings.gateway
        self.streams = {
            name: TopicStream(bus, bus.topic(name), topic, 0)
            for name, topic in catalogue(bus.settings).items()
            if topic.schema and not name.startswith("internal.")
        }
        """What may be served. Raw and internal topics are not among them."""
        self.has_started = False
        self.sockets = 0
        self._retractions = Retractions()
        self._readers: dict[str, TopicReader] = {}
        self._bars = [topics.bars(interval) for interval in bus.settings.bars.intervals]
        self._users: dict[str, int] = {}
        self._unused_for: dict[str, Deadline] = {}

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
        if stream := self.streams.get(name) or self.streams.get(name.removeprefix(self.bus.topic(""))):
            return stream
        raise Refusal(404, f"the gateway serves no topic {name[:80]!r}; {suggest(name[:80], self.streams)}")

    def check_started(self) -> None:
        if not self.has_started:
            waiting = (each.topic for each in self._readers.values() if not each.topic.has_settled.is_set())
            problem = next((topic.problem for topic in waiting if topic.problem), None)
            raise Refusal(503, problem or "the gateway is still catching up with Kafka; try again shortly")

    def standing(self, name: str) -> ServedTopic:
        """One of the topics that are always read. It may be reading afresh."""
        self.check_started()
        return self._readers[name].topic

    def caught_up(self, name: str) -> ServedTopic:
        topic = self.standing(name)
        topic.check_caught_up()
        return topic

    @contextmanager
    def reading(self, name: str) -> Iterator[ServedTopic]:
        """Has the topic read for the length of the block, and a little longer."""
        self.check_started()
        topic = self._readers[name].topic if name in self._readers else self._read(name)
        self._users[name] = self._users.get(name, 0) + 1
        try:
            yield topic
        finally:
            self._users[name] -= 1
            if name not in (*_STANDING, *self._bars):
                self._unused_for[name] = Deadline(_LINGER_SECONDS)

    async def _start(self) -> None:
        for names in (_STANDING, self._bars):  # `latest` tells the bars' readers where to start
            for topic in [self._read(name) for name in names]:
                await topic.has_settled.wait()
        self.has_started = True

    def _read(self, name: str) -> ServedTopic:
        topic = ServedTopic(self.streams[name], self._retractions)
        make_store: Callable[[], Store] | None = Table if topic.stream.topic.compacted else None
        if name == topics.CORPORATE_ANNOUNCEMENT:
            make_store = partial(Newest, self.settings.max_announcements)
        if name in _NOTICES:
            topic.on_record = partial(self._pass_on_notice, topic)
        self._readers[name] = (
            BarsReader(topic, self.settings.max_bars, self._first_date)
            if name in self._bars
            else TopicReader(topic, make_store, is_live=not make_store and name not in _NOTICES)
        )
        self._readers[name].start()
        return topic

    def _pass_on_notice(self, notices: ServedTopic, record: Record) -> None:
        """Compacted topics need none: a repair or a retraction changes their keys."""
        name, fields = notices.stream.topic.name, notices.codec.fields(record.value)
        if name == topics.RETRACTIONS:
            self._retractions.add(fields["source"], record.trade_date, record.raw_offset)
        event = {"event": _NOTICES[name]} | {key: value for key, value in fields.items() if key != "topic"}
        for topic in (reader.topic for reader in self._readers.values()):
            if topic.stream.can_be_withdrawn:
                if isinstance(topic.store, Newest):
                    topic.store.withdraw(topic.is_withdrawn)
                topic.fanout.announce(event)

    def _first_date(self) -> int | None:
        latest = self._readers[topics.LATEST].topic
        newest: dict[str | None, Record] = {}
        for record in latest.store.select(Filter()) if latest.is_caught_up and latest.store else ():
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
            with suppress(NsebusError, KafkaException):
                await in_thread(partial(self._set_goals, readers))

    def _set_goals(self, readers: dict[str, TopicReader]) -> None:
        at, ids, waiting = now(), topic_ids(self.bus, readers), []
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
                if linger.passed and not self._users[name]:
                    del self._unused_for[name]
                    self._readers.pop(name).stopping.set()
                    metrics.GATEWAY_STALE.labels(name).set(0)
            for name, reader in self._readers.items():
                topic = reader.topic
                topic.review_staleness(now(), self.settings.stale_seconds)
                metrics.GATEWAY_STALE.labels(name).set(bool(topic.stale_since or topic.problem))
                metrics.GATEWAY_HELD.labels(name).set(len(topic.store or ()))
            metrics.GATEWAY_SOCKETS.set(self.sockets)
