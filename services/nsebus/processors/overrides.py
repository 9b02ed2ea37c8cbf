"""The processor's changes to Faust. They reach into faust-streaming and aiokafka, so both are pinned."""

import asyncio
import logging
import time
from bisect import bisect_left
from collections.abc import Awaitable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from operator import attrgetter
from typing import Any

import faust
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError, NoOffsetForPartitionError, OffsetOutOfRangeError
from aiokafka.protocol.group import LeaveGroupRequest
from faust.app.base import BootStrategy
from faust.tables import TableManager
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, ConsumerMessage

from nsebus.bus.reading import Partition
from nsebus.faust.committed import FETCH_WAIT_SECONDS, CommittedThread
from nsebus.processors.members import LocalMembers
from nsebus.processors.shard import FetchedRecords

_DROPPED_SECONDS = 1
_LARGE_FETCH, _BRISK_SECONDS, _BRISK_WAIT_SECONDS = 1000, 1, 0.02
"""For a while after a large fetch, fetches wait less. Shards hear each other's clocks only between fetches,
and a load is not finished until they have."""
_OFFSET = attrgetter("offset")

# Faust's services log each step of their lives under their class's module, which for these is ours.
logging.getLogger(__name__).setLevel(logging.WARNING)


class _WithoutProducer(BootStrategy):
    enable_kafka_producer = False  # it can neither be fenced nor commit with the state


class FetchingApp(faust.App):
    """Its agent gets each whole fetch as one event, even an empty one, since an event costs Faust far more
    than a quote's work. The agent must `answer` each: positions come from saved state, not from the group."""

    BootStrategy = _WithoutProducer

    def __init__(self, *args: Any, local_members: LocalMembers, **kwargs: Any) -> None:
        super().__init__(*args, TableManager=_NoTables, **kwargs)
        self.local_members = local_members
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
        """No table is kept on disk."""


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


class _WholeBatch:
    """A record batch that passes for one record, its last."""

    def __init__(self, batch: Any) -> None:
        self.batch, self.offset = batch, batch.next_offset - 1

    def __getattr__(self, name: str) -> Any:
        return getattr(self.batch, name)

    def __iter__(self) -> Iterator["_WholeBatch"]:
        yield self


class _WholeBatches:
    """One partition's share of a fetch."""

    def __init__(self, records: Any) -> None:
        self._records, self.has_next = records, records.has_next

    def next_batch(self) -> Any:
        batch = self._records.next_batch()
        return batch if batch.is_control_batch else _WholeBatch(batch)


class _ByBatch(dict[TopicPartition, Any]):
    """A fetcher's buffer, whose results give whole batches, since aiokafka spends more on a record than its
    bars cost. It still checks each batch's CRC, and drops those that were aborted."""

    def __setitem__(self, partition: TopicPartition, result: Any) -> None:
        if records := getattr(result, "_partition_records", None):
            records._records = _WholeBatches(records._records)
            records._consumer_record = lambda _partition, whole: whole.batch
        super().__setitem__(partition, result)


def _unpacked(batches: Iterable[Any], start: int, stop: int) -> FetchedRecords:
    """The first batch may begin before `start`."""
    records = list(chain.from_iterable(batches))
    del records[: bisect_left(records, start, key=_OFFSET)]
    return FetchedRecords(start, stop, list(map(_OFFSET, records)), [each.value or b"" for each in records])


class _FetchingThread(CommittedThread):
    app: FetchingApp
    _brisk_until = 0.0

    async def on_start(self) -> None:
        await super().on_start()
        consumer = self._ensure_consumer()
        consumer._fetcher._records = _ByBatch()
        for member_id in list(self.app.local_members.take_dead()):
            with suppress(KafkaError):  # then its session expires
                await consumer._coordinator.ensure_coordinator_known()
                await consumer._coordinator._send_req(LeaveGroupRequest(self.app.conf.id, member_id))

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._auto_offset_reset = "none"
        return consumer

    async def fetch(self, wanted: dict[Partition, int]) -> dict[Partition, FetchedRecords]:
        """A batch's `stop` is past any transaction markers and aborted records that follow it."""
        consumer = self._ensure_consumer()
        if member_id := consumer._coordinator.member_id:
            self.app.local_members.register(member_id)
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
        wait = _BRISK_WAIT_SECONDS if time.monotonic() < self._brisk_until else FETCH_WAIT_SECONDS
        try:
            with consumer._subscription.fetch_context():
                fetched = await consumer._fetcher.fetched_records(starts.keys(), wait)
        except NoOffsetForPartitionError:  # asked of the group before the seek
            return {}
        batches = {}
        for at, state in states.items():
            if assignment.active and state.position != starts[at]:
                batches[at] = _unpacked(fetched.get(at, ()), starts[at], state.position)
        if sum(len(batch.values) for batch in batches.values()) >= _LARGE_FETCH:
            self._brisk_until = time.monotonic() + _BRISK_SECONDS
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
