"""Faust's Kafka driver, changed so that delivery is at least once on topics written in transactions."""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from aiokafka.errors import KafkaError, MessageSizeTooLargeError

from faust.exceptions import ProducerSendError
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, FutureMessage, Message
from nsebus.base.errors import IncompleteError
from nsebus.base.waiting import wait_for
from nsebus.core import topic_configs

log = logging.getLogger(__name__)
# Faust's services log each step of their lives under their class's module, which for these is ours.
logging.getLogger("nsebus.faust").setLevel(logging.WARNING)

_CREATE_SECONDS = 60
_FETCH_WAIT_MS = 100


class _AgentThread(driver.AIOKafkaConsumerThread):
    """Reads committed records only, which Faust's own does only with `exactly_once`, and misses none."""

    app: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self.past_markers: dict[TP, tuple[int, int]] = {}
        """The offset of a partition's last fetched record, and the offset past the markers that follow it."""
        self._expected: dict[TP, int] = {}

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"
        consumer._fetch_max_wait_ms = _FETCH_WAIT_MS
        return consumer

    async def seek_to_committed(self) -> Mapping[TP, int]:
        committed = await super().seek_to_committed()
        self._expected = {
            at: offset for at, offset in committed.items() if offset is not None and offset >= 0
        }
        with suppress(KafkaError):  # a broker is away, and the first record will tell
            await self.call_thread(self._check_kept, dict(self._expected))
        return committed

    async def _fetch_records(self, consumer: Any, *arguments: Any, **options: Any) -> Any:
        fetched = await super()._fetch_records(consumer, *arguments, **options)
        jumped = {}
        for at, records in fetched.items():
            position = await consumer.position(at)
            if records[0].offset > self._expected.get(at, records[0].offset):
                jumped[at] = self._expected[at]
            self.past_markers[at] = records[-1].offset, position
            self._expected[at] = position
        return fetched if await self._check_kept(jumped) else {}

    async def _check_kept(self, expected: Mapping[TP, int]) -> bool:
        """aiokafka passes over expired records in silence. False if the worker is ending because of them."""
        inputs = [at for at in expected if self.app.topics.acks_enabled_for(at.topic)]
        earliests = await self._ensure_consumer().beginning_offsets(inputs) if inputs else {}
        for at, earliest in earliests.items():
            if expected[at] >= earliest:
                continue
            place = f"offsets {expected[at]} to {earliest - 1} of {at.topic}, partition {at.partition}"
            loss = f"{place}, expired before this app read them"
            if not self.app.partial:
                refusal = IncompleteError(f"{loss}; to go on from the oldest, give App partial=True")
                self.parent_loop.call_soon_threadsafe(self.app.producer.fail, refusal)
                return False
            log.error("%s; it goes on from the oldest", loss)
            self._expected[at] = max(earliest, self._expected.get(at, 0))
        return True


class Consumer(driver.Consumer):
    """Commits up to the first record that is not acknowledged.

    Faust's own counts offsets, and so gets past only one transaction marker with each commit."""

    _thread: _AgentThread

    def __init__(self, transport: Any, callback: Any, *arguments: Any, **options: Any) -> None:
        self._delivered: defaultdict[TP, deque[int]] = defaultdict(deque)

        async def deliver(message: Message) -> None:
            if self.app.topics.acks_enabled_for(message.topic):
                offsets = self._delivered[message.tp]
                while offsets and offsets[-1] >= message.offset:  # fetched again after a seek
                    offsets.pop()
                offsets.append(message.offset)
            await callback(message)

        super().__init__(transport, deliver, *arguments, **options)

    def _new_consumer_thread(self) -> _AgentThread:
        return _AgentThread(self, loop=self.loop, beacon=self.beacon)

    async def on_partitions_revoked(self, revoked: set[TP]) -> None:
        await super().on_partitions_revoked(revoked)
        for at in revoked:
            self._delivered.pop(at, None)

    def topic_partitions(self, topic: str) -> int | None:
        """A broker that lags gives 0 for a new changelog, which a table would take for a mismatch."""
        return super().topic_partitions(topic) or None

    async def _add_gap(self, tp: TP, offset_from: int, offset_to: int) -> None:
        """`_new_offset` needs no gaps."""

    def _filter_tps_with_pending_acks(self, topics: Any = None) -> Iterator[TP]:
        return (at for at in self._delivered if topics is None or at in topics or at.topic in topics)

    def _new_offset(self, tp: TP) -> int | None:
        offsets = self._delivered[tp]
        acknowledged = self._acked_index[tp]
        last = None
        self._acked[tp].clear()
        while offsets and offsets[0] in acknowledged:
            last = offsets.popleft()
            acknowledged.remove(last)
        if last is None:
            return None
        last_fetched, past_markers = self._thread.past_markers.get(tp, (None, 0))
        return offsets[0] if offsets else past_markers if last == last_fetched else last + 1

    async def commit_and_end_transactions(self) -> None:
        """The last before a stop or a rebalance. Faust's own settles for one that is already under way."""
        await self.maybe_wait_for_commit_to_finish()
        await super().commit_and_end_transactions()

    async def _commit(self, offsets: Mapping[TP, int]) -> bool:
        producer: Any = self.app.producer
        return not producer.has_failed and await super()._commit(offsets)


class Producer(driver.Producer):
    """Ends the worker if Kafka refuses a record. Faust's own logs that, and commits its input."""

    app: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self.has_failed = False
        self._queued: set[FutureMessage] = set()

    def _settings_extra(self) -> Mapping[str, Any]:
        return {"acks": "all", "enable_idempotence": True}

    async def send(self, *arguments: Any, **options: Any) -> Any:
        try:
            sent: Any = await super().send(*arguments, **options)
        except ProducerSendError as error:
            if not isinstance(error.__cause__, MessageSizeTooLargeError):  # an agent may send less instead
                self.fail(error)
            raise
        sent.add_done_callback(self._check)
        return sent

    def send_soon(self, fut: FutureMessage) -> None:
        self._queued.add(fut)
        fut.add_done_callback(self._queued.discard)
        super().send_soon(fut)

    async def flush(self) -> None:
        """Waits for what has been sent so far, a table's queued changes included.

        Faust's own gives up on those after 0.1 s, and under a backlog waits for later ones too."""
        waiting = set(self._queued)
        while waiting and not self.has_failed and not self.buffer.should_stop:
            _, waiting = await asyncio.wait(waiting, timeout=1)
        self.has_failed |= bool(waiting)
        if self._producer:
            await self._producer.flush()
        await asyncio.sleep(0)  # lets `_check` see the last outcomes

    async def create_topic(self, topic: str, partitions: int, replication: int, **options: Any) -> None:
        """A table's changelog is as durable as the prefix's own topics, unless the app says otherwise."""
        bus = self.app.bus
        replicas = replication if replication > 1 else await asyncio.to_thread(topic_configs.replication, bus)
        durable = topic_configs.durability(bus.settings.kafka, replicas)
        options["config"] = durable | dict(options.get("config") or {})
        await super().create_topic(topic, partitions, replicas, **options)
        if self.app.conf.topic_allow_declare:  # Faust would subscribe before the brokers have heard of it
            await asyncio.to_thread(wait_for, lambda: topic in bus.metadata().topics, _CREATE_SECONDS)

    def _check(self, sent: asyncio.Future[Any]) -> None:
        error = asyncio.CancelledError() if sent.cancelled() else sent.exception()
        if error:
            self.fail(error)

    def fail(self, error: BaseException) -> None:
        """Ends the worker, and lets it commit nothing more."""
        if not self.has_failed:
            self.has_failed = True
            log.error("stopping without committing", exc_info=error)
            self._crashing = asyncio.ensure_future(self.app.crash(error))


class Transport(driver.Transport):
    Consumer = Consumer
    Producer = Producer
