"""Consumer groups, by which Kafka shares shards among the workers of a service."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import structlog
from confluent_kafka import (
    OFFSET_END,
    Consumer,
    ConsumerGroupState,
    KafkaError,
    KafkaException,
    TopicPartition,
)

from nsebus.base.errors import UnavailableError
from nsebus.base.version import VERSION
from nsebus.base.waiting import wait_for
from nsebus.bus.answers import answer_of
from nsebus.bus.cluster import Bus
from nsebus.bus.rights import check_refusal

log = structlog.get_logger(__name__)

DECODERS, PROCESSORS = "decoders", "processors"
SESSION_SECONDS = 6
"""A killed member's partitions wait this long for another. Brokers allow no less unless told to."""
_RELEASE_MARK = "-release-"
HEARTBEAT_SECONDS = 0.5
_LEAVE_SECONDS = 1
SESSION = {
    "session.timeout.ms": SESSION_SECONDS * 1000,
    "heartbeat.interval.ms": int(HEARTBEAT_SECONDS * 1000),
}


class Assignment(NamedTuple):
    """The shards that a member has in one generation of its group."""

    shards: tuple[int, ...]
    offsets: list[TopicPartition]
    """For a transaction to commit. Their values mean nothing; committing them is the fence."""
    group_metadata: Any
    """Kafka refuses a transaction that carries it once the group has moved on."""


class Membership:
    """A worker's place in a group. The shards are the partitions of a topic, which it does not read."""

    def __init__(self, bus: Bus, group: str, topic: str, name: str | None = None) -> None:
        """A member with a `name` takes the place of a dead one of that name, with no wait for its session."""
        self.assignment: Assignment | None = None
        self._group, self._topic = bus.topic(group), bus.topic(topic)
        # Eager, so that every rebalance renews the assignment.
        eager = {"group.protocol": "classic", "partition.assignment.strategy": "roundrobin"}
        self._is_named = name is not None
        static = {"group.instance.id": name} if name else {}
        # `status` reads the release from this id. No records pass under it, so it escapes no quota.
        client_id = f"{bus.settings.kafka.options.get('client.id', 'nsebus')}{_RELEASE_MARK}{VERSION}"
        options = {"group.id": self._group, "client.id": client_id, **eager, **static, **SESSION}
        self._new_consumer = partial(bus.consumer, options)
        self._join()

    def poll(self, seconds: float = 0) -> Assignment | None:
        message = self._consumer.poll(seconds)
        error = None if message is None else message.error()
        if error and error.code() == KafkaError._FATAL:  # a named member is fenced after a broker's crash
            log.warning("joining the group again", why=error.str())
            self._consumer.close()
            self._join()
        elif error:
            is_groups = error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED
            check_refusal(error, "Read", self._group if is_groups else self._topic)
        return self.assignment

    def wait_for_former_owners(self, assignment: Assignment, seconds: float) -> None:
        """Kafka answers only once no open transaction holds an offset of these shards."""
        for offset in self._consumer.committed(assignment.offsets, seconds):
            if offset.error:
                raise KafkaException(offset.error)

    def close(self) -> None:
        if self._is_named:  # on closing alone, it would keep its place
            with suppress(KafkaException):  # it has been fenced, and has no place to leave
                self._consumer.unsubscribe()
                wait_for(lambda: self.poll(0.01) is None, _LEAVE_SECONDS, every=0)
                self._consumer.poll(0.05)
        self._consumer.close()

    def _join(self) -> None:
        self.assignment = None
        self._consumer = self._new_consumer()
        self._consumer.subscribe([self._topic], on_assign=self._assigned, on_revoke=self._revoked)

    def _assigned(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        shards = tuple(sorted(partition.partition for partition in partitions))
        unread = [TopicPartition(self._topic, shard, OFFSET_END) for shard in shards]
        consumer.assign(unread)
        consumer.pause(unread)
        offsets = [TopicPartition(self._topic, shard, 0) for shard in shards]
        self.assignment = Assignment(shards, offsets, consumer.consumer_group_metadata())
        log.info("assigned", shards=shards)

    def _revoked(self, _consumer: Consumer, _partitions: list[TopicPartition]) -> None:
        self.assignment = None


class Member(NamedTuple):
    shards: int
    release: str | None
    """None for 0.1.0, which does not say."""


def members(bus: Bus, group: str) -> list[Member]:
    """A killed one still counts until its session ends."""
    name = bus.topic(group)
    try:
        found = bus.describe_group(name)
    except KafkaException as error:
        check_refusal(error.args[0], "Describe", name)
        if error.args[0].code() in _NO_GROUP_YET:
            return []
        raise UnavailableError(
            f"Kafka at {bus.servers} named no {group} ({error.args[0].str()}); check the brokers"
        ) from None
    return [
        Member(
            shards=len(each.assignment.topic_partitions) if each.assignment else 0,
            release=each.client_id.partition(_RELEASE_MARK)[2] or None,
        )
        for each in found.members
    ]


def has_members(bus: Bus, group: str) -> bool | None:
    """None if Kafka does not say at once. Unlike `members`, it does not wait for the group's coordinator."""
    try:
        listed = answer_of(bus.admin.list_consumer_groups(request_timeout=_LIST_SECONDS), _LIST_SECONDS)
    except KafkaException:
        return None
    states = {each.state for each in listed.valid if each.group_id == bus.topic(group)}
    if states - {ConsumerGroupState.EMPTY, ConsumerGroupState.DEAD}:
        return True
    return None if listed.errors else False


_LIST_SECONDS = 3
_NO_GROUP_YET = (
    KafkaError.GROUP_ID_NOT_FOUND,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.NOT_COORDINATOR,
)


def decoder_shards(bus: Bus) -> list[int]:
    """How many shards each running decoder has."""
    return [member.shards for member in members(bus, DECODERS)]
