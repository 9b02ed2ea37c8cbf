"""A cursor in a Kafka consumer group: members share the partitions, and resume from what was committed."""

from collections.abc import Mapping
from contextlib import closing, suppress

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from nsebus.base.errors import UnavailableError
from nsebus.bus.reader.cursor import Cursor
from nsebus.bus.reader.plan import ReadPlan, make_plan
from nsebus.bus.reader.selection import Selection
from nsebus.bus.reader.stream import TopicStream
from nsebus.bus.rights import check_refusal

# A killed member's partitions wait this long for another. Brokers allow no less unless told to.
_SESSION = {"session.timeout.ms": 6000, "heartbeat.interval.ms": 1000}


class GroupCursor(Cursor):
    def __init__(self, stream: TopicStream, selection: Selection, group: str, *, auto_commit: bool) -> None:
        self._group, self._commits_on_leaving = group, auto_commit
        self._assigned = False
        options = {"group.id": group, **_SESSION}
        _check_group_visible(stream, group)
        with closing(stream.bus.consumer(options)) as consumer:
            stored = _committed(stream, consumer)
            plan = make_plan(stream, selection, resuming=bool(stored))
            self._pin_start(plan, consumer, stored)
        super().__init__(plan, options)

    @property
    def done(self) -> bool:
        return self._assigned and super().done

    def commit(self, positions: Mapping[int, int]) -> None:
        name = self.plan.stream.name
        owned = [TopicPartition(name, n, offset) for n, offset in positions.items() if n in self._readers]
        try:
            if owned:
                self._consumer.commit(offsets=owned, asynchronous=False)
        except KafkaException as error:
            self._check_group_right(error.args[0])
            raise UnavailableError(
                f"the group {self._group} could not commit ({error.args[0].str()}); expect repeats"
            ) from None

    def close(self) -> None:
        self._commits_on_leaving = False  # the caller may not have finished with the last batch
        super().close()

    def _check(self, error: KafkaError) -> None:
        self._check_group_right(error)
        super()._check(error)

    def _check_group_right(self, error: KafkaError) -> None:
        if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            check_refusal(error, "Read", self._group)

    def _pin_start(self, plan: ReadPlan, consumer: Consumer, stored: Mapping[int, int]) -> None:
        """A new group's `end` must mean now, even if it is killed before it has joined."""
        fresh = [TopicPartition(plan.stream.name, n, at) for n, at in plan.starts.items() if n not in stored]
        if fresh:
            with suppress(KafkaException):  # refused while the group has members, and they will have done it
                consumer.commit(offsets=fresh, asynchronous=False)

    def _begin(self) -> None:
        self._consumer.subscribe(
            [self.plan.stream.name],
            on_assign=self._on_assign,
            on_revoke=self._on_revoke,
            on_lost=self._on_lost,
        )

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        starts = self.plan.starts | _committed(self.plan.stream, consumer)
        self._assign(
            {at.partition: starts[at.partition] for at in partitions if at.partition in self.plan.kept}
        )
        consumer.resume(consumer.assignment())  # a pause outlives a rebalance
        self._assigned = True

    def _on_revoke(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        # This runs within `fetch`, and asking for more is how the caller says that it has finished.
        if self._commits_on_leaving:
            with suppress(UnavailableError):
                self.commit(self.positions)
        self._on_lost(consumer, partitions)

    def _on_lost(self, _consumer: Consumer, _partitions: list[TopicPartition]) -> None:
        self._readers, self._assigned = {}, False


def _check_group_visible(stream: TopicStream, group: str) -> None:
    """A consumer that is refused its group's coordinator only times out."""
    timeout = stream.bus.settings.kafka.timeout_seconds
    try:
        stream.bus.admin.describe_consumer_groups([group], request_timeout=timeout)[group].result()
    except KafkaException as error:
        check_refusal(error.args[0], "Read", group)


def _committed(stream: TopicStream, consumer: Consumer) -> dict[int, int]:
    partitions = [TopicPartition(stream.name, number) for number in range(stream.partitions)]
    try:
        stored = consumer.committed(partitions, timeout=max(30, stream.bus.settings.kafka.timeout_seconds))
    except KafkaException as error:
        raise UnavailableError(
            f"Kafka gave no offsets for the group ({error.args[0].str()}); check the brokers"
        ) from None
    return {at.partition: at.offset for at in stored if at.offset >= 0}
