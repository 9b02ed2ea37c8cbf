"""Which shards are this worker's. Kafka hands them out as partitions of the checkpoint topic."""

from typing import Any, NamedTuple

import structlog
from confluent_kafka import OFFSET_END, Consumer, KafkaException, TopicPartition

from nsebus.base import metrics
from nsebus.bus.catalogue import CHECKPOINTS
from nsebus.bus.cluster import Bus
from nsebus.bus.groups import DECODERS

log = structlog.get_logger(__name__)


class Claim(NamedTuple):
    shards: tuple[int, ...]
    group_metadata: Any
    """As it was at assignment. Kafka refuses a transaction that carries it once the group has moved on."""


class Membership:
    def __init__(self, bus: Bus) -> None:
        self.claim: Claim | None = None
        self._topic = bus.topic(CHECKPOINTS.name)
        self._consumer = bus.consumer(
            {
                "group.id": bus.topic(DECODERS),
                # Eager, so that every rebalance renews the claim.
                "group.protocol": "classic",
                "partition.assignment.strategy": "roundrobin",
                "session.timeout.ms": 6000,
                "heartbeat.interval.ms": 500,
            }
        )
        self._consumer.subscribe([self._topic], on_assign=self._assigned, on_revoke=self._revoked)

    def poll(self, seconds: float = 0) -> None:
        self._consumer.poll(seconds)

    def markers(self, claim: Claim) -> list[TopicPartition]:
        """Offsets for a transaction to commit. Their values mean nothing; committing them is the fence."""
        return [TopicPartition(self._topic, shard, 0) for shard in claim.shards]

    def wait_for_former_owners(self, claim: Claim, seconds: float) -> None:
        """Kafka answers only once no open transaction holds a marker of these shards."""
        for marker in self._consumer.committed(self.markers(claim), seconds):
            if marker.error:
                raise KafkaException(marker.error)

    def close(self) -> None:
        self._consumer.close()

    def _assigned(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        shards = tuple(sorted(partition.partition for partition in partitions))
        unread = [TopicPartition(self._topic, shard, OFFSET_END) for shard in shards]
        consumer.assign(unread)
        consumer.pause(unread)
        self.claim = Claim(shards, consumer.consumer_group_metadata())
        metrics.SHARDS.set(len(shards))
        log.info("assigned", shards=shards)

    def _revoked(self, _consumer: Consumer, _partitions: list[TopicPartition]) -> None:
        self.claim = None
        metrics.SHARDS.set(0)
