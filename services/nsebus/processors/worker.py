"""Runs the shards that the group has given this processor. It blocks, so the app gives it a thread."""

import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor

import structlog
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import OffsetSpec

from nsebus.base import metrics
from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.service import Lifecycle
from nsebus.bus.cluster import Bus
from nsebus.bus.progress import ShardId, all_shards, input_partitions
from nsebus.bus.reading import Partition, offsets
from nsebus.processors.bulletin import Bulletin
from nsebus.processors.publisher import derived_writers
from nsebus.processors.shard import Batch
from nsebus.processors.tenure import Tenure

log = structlog.get_logger(__name__)

_ENDS_SECONDS = 1
_BETWEEN_SAVES_SECONDS = 0.5
"""Shards fall due together, and saving them all at once would hold up the bars."""
_RETRY_SECONDS = 3
"""Long enough for a fenced processor to hear that it has lost the shard, and so not take it back."""
_REFUSALS = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED)


class Worker:
    def __init__(
        self, bus: Bus, lifecycle: Lifecycle, monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self._bus, self._lifecycle, self._monotonic = bus, lifecycle, monotonic
        self._writers = derived_writers(bus)
        self._bulletin = Bulletin(bus)
        self._tenures: dict[ShardId, Tenure] = {}
        self._ends: dict[Partition, int] = {}
        self._retry_at = self._ends_at = self._save_at = 0.0

    def step(
        self, assigned: Collection[Partition], batches: Mapping[Partition, Batch]
    ) -> dict[Partition, int]:
        """Takes what was fetched, which may be nothing, and gives what to fetch next."""
        try:
            if self._own(assigned):
                self._work(batches)
        except (KafkaException, UnavailableError) as error:
            self._give_up(error)
        return {
            id_.partition(self._bus, topic): position
            for id_, tenure in self._tenures.items()
            for topic, position in tenure.shard.wanted().items()
        }

    def close(self) -> None:
        """Saves, so that the next owner has nothing to read again."""
        for id_, tenure in self._tenures.items():
            try:
                if tenure.publish():
                    tenure.save()
                tenure.wait()
            except (KafkaException, UnavailableError) as error:
                log.warning("left unsaved", shard=str(id_), why=str(error))
        self._bulletin.close()

    def _own(self, assigned: Collection[Partition]) -> bool:
        """False while it waits to try again."""
        if self._monotonic() < self._retry_at:
            return False
        bus = self._bus
        mine = [id_ for id_ in all_shards(bus) if id_.partition(bus, id_.job.topics[0]) in assigned]
        if set(mine) != self._tenures.keys():
            self._tenures = {id_: tenure for id_, tenure in self._tenures.items() if id_ in mine}
            new = [id_ for id_ in mine if id_ not in self._tenures]
            with ThreadPoolExecutor(max_workers=9) as pool:  # each mostly waits for the broker
                taken = pool.map(lambda id_: Tenure(bus, id_, self._writers, self._monotonic), new)
                self._tenures.update(zip(new, taken, strict=True))
            self._ends_at = 0
            log.info("owns", shards=list(map(str, mine)))
        return True

    def _work(self, fetched: Mapping[Partition, Batch]) -> None:
        self._bulletin.listen()
        batches = {id_: self._batches_of(id_, fetched) for id_ in self._tenures}
        moved = any(batches.values())
        if moved or self._monotonic() >= self._ends_at:
            latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
            self._ends = offsets(self._bus, input_partitions(self._bus, self._tenures), latest)
            self._ends_at = self._monotonic() + _ENDS_SECONDS
        lag = 0
        for id_, tenure in self._tenures.items():
            ends = {topic: self._ends[id_.partition(self._bus, topic)] for topic in id_.job.all_topics}
            tenure.shard.work(batches[id_], ends, self._bulletin.dates)
            if tenure.publish_if_due() and tenure.needs_saving and self._monotonic() >= self._save_at:
                tenure.save()
                self._save_at = self._monotonic() + _BETWEEN_SAVES_SECONDS
            lag += sum(max(0, end - tenure.shard.position(topic)) for topic, end in ends.items())
        for tenure in self._tenures.values():
            tenure.wait()
        metrics.PROCESSOR_LAG.set(lag)
        if moved or not lag:
            self._lifecycle.progress()

    def _batches_of(self, id_: ShardId, fetched: Mapping[Partition, Batch]) -> dict[str, Batch]:
        batches = {}
        for topic in id_.job.topics:
            if batch := fetched.get(id_.partition(self._bus, topic)):
                batches[topic] = batch
                metrics.PROCESSED.labels(topic).inc(len(batch.values))
        for topic in id_.job.notices:
            if batch := self._bulletin.since(topic, self._tenures[id_].shard.position(topic)):
                batches[topic] = batch
        return batches

    def _give_up(self, error: Exception) -> None:
        """What is in memory may be ahead of what was committed, so every shard is loaded afresh."""
        if isinstance(error, KafkaException) and error.args[0].code() in _REFUSALS:
            raise SetupError(f"Kafka refused the processor ({error.args[0].str()}); check this user's rights")
        log.warning("starting again from what is committed", why=str(error))
        self._tenures = {}
        self._retry_at = self._monotonic() + _RETRY_SECONDS
