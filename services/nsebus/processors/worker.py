"""Runs the shards that the group has given this processor. It blocks, so the app gives it a thread."""

import time
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor

import structlog
from confluent_kafka import KafkaException
from confluent_kafka.admin import OffsetSpec

from nsebus.base import metrics
from nsebus.base.errors import UnavailableError
from nsebus.base.service import Lifecycle
from nsebus.bus.cluster import Bus
from nsebus.bus.derived.internal import JOBS, MARKETS
from nsebus.bus.progress import ShardId, all_shards, input_partitions
from nsebus.bus.reading import Partition, offsets, topic_ids
from nsebus.processors.notices import NoticeConsumer
from nsebus.processors.rebuilding.runner import RebuildRunner
from nsebus.processors.shard import FetchedRecords
from nsebus.processors.task import ShardTask, TaskContext

log = structlog.get_logger(__name__)

_ENDS_SECONDS = 1
_BETWEEN_SAVES_SECONDS = 0.5
"""Shards fall due together, and saving them all at once would hold up the bars."""
_RETRY_SECONDS = 3
"""Long enough for a fenced processor to hear that it has lost the shard, and so not take it back."""
_IDS_SECONDS = 2


class InputRemadeError(Exception):
    """An input topic was deleted and made again. Only a new Faust app is given its partitions at once."""


class ProcessorWorker:
    """The shards that this processor has, and the loop's step."""

    def __init__(self, bus: Bus, lifecycle: Lifecycle, *, skip_expired: bool = False) -> None:
        self._bus, self._lifecycle, self._monotonic = bus, lifecycle, time.monotonic
        self._context = TaskContext(bus, RebuildRunner(), time.monotonic, skip_expired)
        self._notices: NoticeConsumer | None = None
        self._tasks: dict[ShardId, ShardTask] = {}
        self._ends: dict[Partition, int] = {}
        self._topic_ids: dict[str, str] = {}
        self._retry_at = self._ends_at = self._save_at = self._ids_at = 0.0

    def step(
        self, assigned: Collection[Partition], batches: Mapping[Partition, FetchedRecords]
    ) -> dict[Partition, int]:
        """Takes what was fetched, which may be nothing, and gives what to fetch next."""
        try:
            if self._own(assigned) and self._notices:
                self._work(batches, self._notices)
        except (KafkaException, UnavailableError) as error:
            self._give_up(error)
        return {
            id_.partition(self._bus, topic): position
            for id_, task in self._tasks.items()
            for topic, position in task.shard.wanted().items()
        }

    def close(self) -> None:
        """Saves, so that the next owner has nothing to read again."""
        for id_, task in self._tasks.items():
            try:
                if task.publish():
                    task.save()
                task.wait()
            except (KafkaException, UnavailableError) as error:
                log.warning("left unsaved", shard=str(id_), why=str(error))
        if self._notices:
            self._notices.close()

    def reload(self) -> None:
        """Has the next step load every shard afresh from what is committed."""
        self._keep(())

    def _keep(self, shards: Collection[ShardId]) -> None:
        for id_ in self._tasks.keys() - shards:
            self._tasks.pop(id_).shard.deriver.rebuilds.cancel()

    def _own(self, assigned: Collection[Partition]) -> bool:
        """False while it waits to try again."""
        if self._monotonic() < self._retry_at:
            return False
        bus = self._bus
        if self._monotonic() >= self._ids_at:
            inputs = {topic for job in JOBS for topic in job.all_topics}
            ids = topic_ids(bus, inputs)
            if self._topic_ids and ids != self._topic_ids:  # an input was deleted, or made again
                self.reload()
                if ids.keys() == inputs:
                    self.close()
                    raise InputRemadeError
            self._topic_ids, self._ids_at = ids, self._monotonic() + _IDS_SECONDS
        mine = [id_ for id_ in all_shards(bus) if id_.partition(bus, id_.job.topics[0]) in assigned]
        if set(mine) != self._tasks.keys() or self._notices is None:
            self._keep(mine)
            new = [id_ for id_ in mine if id_ not in self._tasks]
            with ThreadPoolExecutor(max_workers=9) as pool:  # each mostly waits for the broker
                taken = pool.map(lambda id_: ShardTask(self._context, id_, self._topic_ids), new)
                self._tasks.update(zip(new, taken, strict=True))
            if self._notices:
                self._notices.close()
            self._notices, self._ends_at = NoticeConsumer(bus, self._notice_positions()), 0
            log.info("owns", shards=list(map(str, mine)))
        return True

    def _notice_positions(self) -> dict[str, int]:
        earliest: dict[str, int] = {}
        for id_, task in self._tasks.items():
            for topic in id_.job.notices:
                at = task.shard.position(topic)
                earliest[topic] = min(at, earliest.get(topic, at))
        return earliest

    def _work(self, fetched: Mapping[Partition, FetchedRecords], notices: NoticeConsumer) -> None:
        notices.poll()
        batches = {id_: self._batches_of(id_, fetched, notices) for id_ in self._tasks}
        moved = any(batches.values())
        if moved or self._monotonic() >= self._ends_at:
            latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
            self._ends = offsets(self._bus, input_partitions(self._bus, self._tasks), latest)
            self._ends_at = self._monotonic() + _ENDS_SECONDS
        lag, published = 0, []
        for id_, task in self._tasks.items():
            ends = {topic: self._ends[id_.partition(self._bus, topic)] for topic in id_.job.all_topics}
            task.shard.work(batches[id_], ends, notices.progress if id_.job is MARKETS else {})
            own_lag = sum(max(0, end - task.shard.position(topic)) for topic, end in ends.items())
            if self._publish(task, own_lag):
                published.append(task)
            lag += own_lag
        for task in self._tasks.values():
            task.wait()
        for task in published:
            task.tend_rebuilds()
        notices.forget_before(self._notice_positions())
        metrics.PROCESSOR_LAG.set(lag)
        if moved or not lag:
            self._lifecycle.progress()

    def _publish(self, task: ShardTask, lag: int) -> bool:
        with self._context.rebuilds.giving_way():
            if not task.publish_if_due(lag):
                return False
            if task.needs_saving and self._monotonic() >= self._save_at:
                task.save()
                self._save_at = self._monotonic() + _BETWEEN_SAVES_SECONDS
        return True

    def _batches_of(
        self, id_: ShardId, fetched: Mapping[Partition, FetchedRecords], notices: NoticeConsumer
    ) -> dict[str, FetchedRecords]:
        batches = {}
        for topic in id_.job.topics:
            if batch := fetched.get(id_.partition(self._bus, topic)):
                batches[topic] = batch
                metrics.PROCESSED.labels(topic).inc(len(batch.values))
        for topic in id_.job.notices:
            if batch := notices.since(topic, self._tasks[id_].shard.position(topic)):
                batches[topic] = batch
        return batches

    def _give_up(self, error: Exception) -> None:
        """What is in memory may be ahead of what was committed, so every shard is loaded afresh."""
        log.warning("starting again from what is committed", why=str(error))
        self.reload()
        self._retry_at = self._monotonic() + _RETRY_SECONDS
