"""The processor's changes to Faust. They reach into faust-streaming and aiokafka, so both are pinned."""

import asyncio
import logging
from collections.abc import Awaitable
from contextlib import suppress
from typing import Any

import faust
from aiokafka import TopicPartition
from aiokafka.errors import NoOffsetForPartitionError, OffsetOutOfRangeError
from faust.app.base import BootStrategy
from faust.tables import TableManager
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, ConsumerMessage

from nsebus.bus.reading import Partition
from nsebus.faust.committed import FETCH_WAIT_SECONDS, CommittedThread
from nsebus.processors.shard import FetchedRecords

_DROPPED_SECONDS = 1

# Faust's services log each step of their lives under their class's module, which for these is ours.
logging.getLogger(__name__).setLevel(logging.WARNING)


class _WithoutProducer(BootStrategy):
    enable_kafka_producer = False  # it can neither be fenced nor commit with the state


class FetchingApp(faust.App):
    """Its agent gets each whole fetch as one event, even an empty one, since an event costs Faust far more
    than a quote's work. The agent must `answer` each: positions come from saved state, not from the group."""

    BootStrategy = _WithoutProducer

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, TableManager=_NoTables, **kwargs)
        self.wanted: dict[Partition, int] = {}
        self.answered = asyncio.Event()
        self.working = False
        self.is_out_of_range = False

    async def answer(self, work: Awaitable[dict[Partition, int]]) -> None:
        """Nothing is fetched until the work has given the partitions and offsets that it wants next."""
        self.working = True
        try:
            self.wanted = await work
        finally:
            self.working = False
            self.answered.set()

    def _new_transport(self) -> Any:
        return _Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """Nothing is kept on disk."""


class Fetched(faust.Schema):  # type: ignore[type-arg]
    """An event's value is the fetch itself; the shards read the Avro."""

    def loads_key(self, app: Any, message: Any, **options: Any) -> None:
        return None

    def loads_value(self, app: Any, message: Any, **options: Any) -> Any:
        return message.value


class _NoTables(TableManager):
    async def on_start(self) -> None:
        """As Faust's, without its second's sleep for tables to be declared."""
        await self._update_channels()
        await self.recovery.start()


class _Uncopied(dict[TopicPartition, Any]):
    """A fetcher's buffer, whose results give each record as it lies in its batch.

    Only offsets and values are used, and copying a record into a dataclass costs more than decoding it."""

    def __setitem__(self, partition: TopicPartition, result: Any) -> None:
        if records := getattr(result, "_partition_records", None):
            records._consumer_record = lambda _partition, record: record
        super().__setitem__(partition, result)


class _FetchingThread(CommittedThread):
    async def on_start(self) -> None:
        await super().on_start()
        self._ensure_consumer()._fetcher._records = _Uncopied()

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._auto_offset_reset = "none"
        return consumer

    async def fetch(self, wanted: dict[Partition, int]) -> dict[Partition, FetchedRecords]:
        """A batch's `stop` is past any transaction markers and aborted records that follow it."""
        consumer = self._ensure_consumer()
        subscription = consumer._subscription.subscription
        assignment = subscription and subscription.assignment
        starts = {TopicPartition(*at): start for at, start in wanted.items()}
        if not (assignment and assignment.active and starts and starts.keys() <= assignment.tps):
            await asyncio.sleep(FETCH_WAIT_SECONDS)
            return {}
        states = {at: assignment.state_value(at) for at in starts}
        for at, state in states.items():
            if not state.has_valid_position or state.position != starts[at]:
                consumer.seek(at, starts[at])
        try:
            with consumer._subscription.fetch_context():
                fetched = await consumer._fetcher.fetched_records(starts.keys(), FETCH_WAIT_SECONDS)
        except NoOffsetForPartitionError:  # asked of the group before the seek
            return {}
        batches = {}
        for at, state in states.items():
            if assignment.active and state.position != starts[at]:
                records = fetched.get(at, ())
                offsets, values = [each.offset for each in records], [each.value or b"" for each in records]
                batches[at] = FetchedRecords(starts[at], state.position, offsets, values)
        return batches

    def verify_event_path(self, now: float, tp: TP) -> None:
        """It expects commits to the group. The app's watchdog does its job."""


class _Consumer(driver.Consumer):
    app: FetchingApp
    _thread: _FetchingThread

    def _new_consumer_thread(self) -> _FetchingThread:
        return _FetchingThread(self, loop=self.loop, beacon=self.beacon)

    async def perform_seek(self) -> None:
        """`fetch` seeks."""

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        with suppress(TimeoutError):  # a rebalance may have dropped the event, and then nobody answers
            await asyncio.wait_for(self.app.answered.wait(), _DROPPED_SECONDS)
        self.app.answered.clear()
        if self.app.working:
            return {}
        try:
            batches = await self._thread.call_thread(self._thread.fetch, self.app.wanted)
        except OffsetOutOfRangeError:
            self.app.is_out_of_range, batches = True, {}
        self.app.answered.clear()
        return {min(active_partitions): [batches]} if active_partitions else {}

    def _to_message(self, tp: TP, record: Any) -> ConsumerMessage:
        generation = self.app.consumer_generation_id
        return ConsumerMessage(*tp, 0, 0, 0, None, None, record, None, 0, 0, tp, generation_id=generation)


class _Transport(driver.Transport):
    Consumer = _Consumer
