"""Runs the shards that the group has given this processor. It blocks, so the app gives it a thread."""

import fcntl
import time
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import structlog
from confluent_kafka import KafkaException
from confluent_kafka.admin import OffsetSpec

from nsebus.base.clock import now
from nsebus.base.errors import UnavailableError
from nsebus.base.waiting import Deadline
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import DayIndex
from nsebus.bus.reading import Partition, offsets, topic_ids
from nsebus.core.groups import PROCESSORS, Assignment, Membership
from nsebus.core.jobs import CONSULTED, JOBS, MARKETS
from nsebus.core.progress import Progress, ShardId, all_shards, read_progress
from nsebus.processors.kafka import InputConsumer, KafkaLog, KafkaWriter
from nsebus.processors.rebuilding.runner import RebuildRunner
from nsebus.processors.scheduler import Scheduler, ShardFetch
from nsebus.processors.shard import FetchedRecords
from nsebus.processors.task import ShardTask, TaskContext
from nsebus.processors.topology import Topology
from nsebus.runtime import metrics
from nsebus.runtime.service import Lifecycle

log = structlog.get_logger(__name__)

Fetch = Mapping[ShardId, ShardFetch]

_INPUTS = {topic for job in JOBS for topic in job.all_topics} | CONSULTED.keys()
_POLL_SECONDS = 0.1
_IDLE_POLL_SECONDS = 0.5
_BUSY_SECONDS = 2
"""For so long after a record, something may still fall due with no further one."""
_ENDS_SECONDS = 1
_IDS_SECONDS = 2
_RETRY_SECONDS = 0.5
_LOADING_THREADS = 8
_MEMBER_SUFFIX = ".member-1"
"""It ends in the format's version."""


@contextmanager
def member_name(folder: Path) -> Iterator[str]:
    """A name in the group: a dead processor's if there is one here, so that nobody waits out its session.

    Each holds a lock on an empty file of its name, which the kernel frees when the process ends.
    """
    new = folder / f"{uuid.uuid4().hex}{_MEMBER_SUFFIX}"
    with ExitStack() as stack:
        for path in (*folder.glob(f"*{_MEMBER_SUFFIX}"), new):
            with suppress(OSError):  # it is alive, or the disk is read-only
                folder.mkdir(parents=True, exist_ok=True)
                fcntl.flock(stack.enter_context(path.open("ab")), fcntl.LOCK_EX | fcntl.LOCK_NB)
                stack.callback(path.unlink, missing_ok=True)
                break
        else:
            path = folder / uuid.uuid4().hex
        yield path.name.removesuffix(_MEMBER_SUFFIX)


class ProcessorWorker:
    """A member of the processors' group. Its loop is `fetch`, then `process`."""

    def __init__(self, bus: Bus, lifecycle: Lifecycle, member: str, *, skip_expired: bool = False) -> None:
        self._bus = bus
        self._lifecycle = lifecycle
        self._membership = Membership(bus, PROCESSORS, MARKETS.progress.name, member)
        self._writer = KafkaWriter(bus, member)
        self._context = TaskContext(self._writer, RebuildRunner(), time.monotonic, now, skip_expired)
        self._scheduler = Scheduler(self._context)
        self._consumer: InputConsumer | None = None
        self._topic_ids: dict[str, str] = {}
        self._ids_due = Deadline(0)
        self._ends: dict[Partition, int] = {}
        self._ends_due = Deadline(0)
        self._busy = Deadline(_BUSY_SECONDS)

    def fetch(self) -> Fetch:
        """What has come for each shard. It is empty while the processor has none."""
        with self._starting_again():
            assignment = self._membership.poll(0 if self._consumer else _POLL_SECONDS)
            if assignment is None:
                self._close_consumer()
                return {}
            self._watch_topics()
            if assignment is not self._writer.assignment:
                self._own(assignment)
            if self._consumer:
                return self._fetch(self._consumer)
            self._lifecycle.progress()  # a spare, with more processors than shards
        return {}

    def process(self, fetch: Fetch) -> None:
        with self._starting_again():
            lag = self._scheduler.step(fetch)
            if not lag:  # with a backlog, the work goes on while Kafka commits
                self._writer.wait()
            metrics.PROCESSOR_LAG.set(lag)
            if not lag or any(each.batches for each in fetch.values()):
                self._lifecycle.progress()

    def close(self) -> None:
        try:
            if self._consumer:
                self._scheduler.save_all()
        except (KafkaException, UnavailableError) as error:
            log.warning("left unsaved", why=str(error))
        self._close_consumer()
        self._membership.close()

    @contextmanager
    def _starting_again(self) -> Iterator[None]:
        """After a failure, what is in memory may be ahead of what was committed."""
        try:
            yield
        except (KafkaException, UnavailableError) as error:
            log.warning("starting again from what is committed", why=str(error))
            self._drop_shards()
            time.sleep(_RETRY_SECONDS)
        except Exception:
            self._drop_shards()
            raise

    def _drop_shards(self) -> None:
        self._scheduler.keep(())
        self._close_consumer()
        self._writer.assignment = None

    def _close_consumer(self) -> None:
        if self._consumer:
            self._consumer.close()
        self._consumer = None

    def _watch_topics(self) -> None:
        """One that was deleted and made again has another id, and loading a shard sees to that."""
        if not self._ids_due.passed:
            return
        ids = topic_ids(self._bus, _INPUTS)
        for topic in _INPUTS - ids.keys():
            raise UnavailableError(f"the topic {self._bus.topic(topic)} is missing; run nsebus topics")
        if ids != self._topic_ids:
            self._drop_shards()
        self._topic_ids = ids
        self._ids_due = Deadline(_IDS_SECONDS)

    def _own(self, assignment: Assignment) -> None:
        """Keeps each shard that nobody else has committed meanwhile, and loads the others."""
        tasks = self._scheduler.tasks
        self._close_consumer()
        self._writer.open()
        mine = [shard for shard in all_shards(self._bus) if shard.number in assignment.shards]
        if mine:
            self._membership.wait_for_former_owners(assignment, seconds=2)
        said = read_progress(self._bus, mine)
        self._scheduler.keep([shard for shard in mine if shard in tasks and tasks[shard].said == said[shard]])
        new = [shard for shard in mine if shard not in tasks]
        with ThreadPoolExecutor(_LOADING_THREADS) as pool:  # each mostly waits for the broker
            tasks.update(zip(new, pool.map(self._load, new, map(said.__getitem__, new)), strict=True))
        self._writer.own(assignment)
        self._consumer = InputConsumer(self._bus, self._positions()) if mine else None
        self._ends_due = Deadline(0)
        log.info("owns", shards=list(map(str, mine)))

    def _load(self, shard: ShardId, said: Progress) -> ShardTask:
        shard_log = KafkaLog(self._bus, shard)
        topology = Topology(shard.job, shard.number, self._bus.settings, shard_log)
        task = ShardTask(self._context, topology, shard_log, said, self._topic_ids, shard_log.pass_over)
        if task.skipped:  # or these days would seem to have had no trades
            index = DayIndex(self._bus, [shard.number])
            for topic, skipped in task.skipped.items():
                for day in index.days_among(topic, self._topic_ids[topic], skipped):
                    task.shard.deriver.days[day.source, day.trade_date].unmended = True
            task.shard.deriver.must_save = True
        return task

    def _positions(self) -> dict[Partition, int]:
        """The earliest offset that any shard needs."""
        earliest: dict[Partition, int] = {}
        for shard, task in self._scheduler.tasks.items():
            for topic in shard.job.all_topics:
                at = shard.partition(self._bus, topic)
                position = task.shard.position(topic)
                earliest[at] = min(position, earliest.get(at, position))
        return earliest

    def _fetch(self, consumer: InputConsumer) -> Fetch:
        positions = self._positions()
        consumer.forget_before(positions)
        owes_rebuilds = any(task.said.rebuilds for task in self._scheduler.tasks.values())
        if consumer.poll(_IDLE_POLL_SECONDS if self._busy.passed else _POLL_SECONDS) or owes_rebuilds:
            self._busy.restart()
        batches = {shard: self._batches_of(shard, consumer) for shard in self._scheduler.tasks}
        if any(batches.values()) or self._ends_due.passed:
            self._ends = offsets(self._bus, positions, OffsetSpec.latest())  # type: ignore[no-untyped-call]
            self._ends_due = Deadline(_ENDS_SECONDS)
        return {
            shard: ShardFetch(
                own,
                {topic: self._ends[shard.partition(self._bus, topic)] for topic in shard.job.all_topics},
                consumer.progress if shard.job.is_market else {},
                consumer.consulted,
            )
            for shard, own in batches.items()
        }

    def _batches_of(self, shard: ShardId, consumer: InputConsumer) -> dict[str, FetchedRecords]:
        batches = {}
        for topic, position in self._scheduler.tasks[shard].shard.wanted().items():
            batch = consumer.since(shard.partition(self._bus, topic), position)
            if batch:
                batches[topic] = batch
            if batch and topic not in shard.job.notices:
                metrics.PROCESSED.labels(topic).inc(len(batch.values))
        return batches
