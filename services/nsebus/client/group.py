"""A cursor in a Kafka consumer group: members share the partitions, and resume from what was committed."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from nsebus.base.errors import UnavailableError
from nsebus.bus.answers import answer_of
from nsebus.bus.reader.cursor import Cursor, starts_of
from nsebus.bus.reader.kept import kept_offsets
from nsebus.bus.reader.plan import ReadPlan, make_plans
from nsebus.bus.reader.selection import Selection
from nsebus.bus.reader.stream import TopicStream
from nsebus.bus.reading import Partition
from nsebus.bus.rights import check_refusal

# A killed member's partitions wait this long for another. Brokers allow no less unless told to.
_SESSION = {"session.timeout.ms": 6000, "heartbeat.interval.ms": 1000}


class GroupCursor(Cursor):
    def __init__(
        self, streams: Sequence[TopicStream], selection: Selection, group: str, *, resumes: bool = True
    ) -> None:
        """Without `resumes`, a partition is read from the selection's start each time it is assigned."""
        self.finished: Callable[[], Mapping[Partition, int]] = dict
        """Gives the positions to commit when the partitions are taken away."""
        self._group, self._streams, self._resumes = group, streams, resumes
        self._assigned = False
        options = {"group.id": group, **_SESSION}
        _check_group_visible(streams[0], group)
        with closing(streams[0].bus.consumer(options)) as consumer:
            stored = _committed(streams, consumer)
            plans = make_plans(streams, selection, resuming=resumes and bool(stored))
            self._pin_start(plans, consumer, stored)
        super().__init__(plans, options)

    @property
    def is_assigned(self) -> bool:
        return self._assigned

    def commit(self, positions: Mapping[Partition, int]) -> None:
        owned = [TopicPartition(*at, offset) for at, offset in positions.items() if at in self._readers]
        try:
            if owned:
                self._consumer.commit(offsets=owned, asynchronous=False)
        except KafkaException as error:
            self._check_group_right(error.args[0])
            raise UnavailableError(
                f"the group {self._group} could not commit ({error.args[0].str()}); expect repeats"
            ) from None

    def close(self) -> None:
        self.finished = dict  # the caller may not have finished with the last batch
        super().close()

    def _check(self, error: KafkaError, topic: str) -> None:
        self._check_group_right(error)
        super()._check(error, topic)

    def _check_group_right(self, error: KafkaError) -> None:
        if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            check_refusal(error, "Read", self._group)

    def _pin_start(
        self, plans: Sequence[ReadPlan], consumer: Consumer, stored: Mapping[Partition, int]
    ) -> None:
        """A new group's `end` must mean now, even if it is killed before it has joined."""
        fresh = [TopicPartition(*at, offset) for at, offset in starts_of(plans).items() if at not in stored]
        if fresh:
            with suppress(KafkaException):  # refused while the group has members, and they will have done it
                consumer.commit(offsets=fresh, asynchronous=False)

    def _begin(self) -> None:
        self._consumer.subscribe(
            list(self.plans),
            on_assign=self._on_assign,
            on_revoke=self._on_revoke,
            on_lost=self._on_lost,
        )

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        stored, starts = _committed(self._streams, consumer), starts_of(self.plans.values())
        # A new group's start was committed for it, but it has seen nothing that could since be deleted.
        resumed = {at: offset for at, offset in stored.items() if offset != starts.get(at)}
        if self._resumes:
            starts |= {at: offset for at, offset in stored.items() if at in starts}
        else:
            for topic, plan in self.plans.items():  # the current values are those of this moment
                kept = kept_offsets(plan.stream)
                plan.kept = {number: kept[number] for number in plan.kept}
                starts |= {(topic, n): max(at, kept[n].start) for n, at in plan.starts.items()}
        owned = {(at.topic, at.partition) for at in partitions}
        self._assign({at: offset for at, offset in starts.items() if at in owned}, resumed)
        consumer.resume(consumer.assignment())  # a pause outlives a rebalance
        self._assigned = True

    def _on_revoke(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        # This runs within `fetch`, and asking for more is how the caller says that it has finished.
        with suppress(UnavailableError):
            self.commit(self.finished())
        self._on_lost(consumer, partitions)

    def _on_lost(self, _consumer: Consumer, _partitions: list[TopicPartition]) -> None:
        self._assigned = False
        self._forget_partitions()


def _check_group_visible(stream: TopicStream, group: str) -> None:
    """A consumer that is refused its group's coordinator only times out."""
    timeout = stream.bus.settings.kafka.timeout_seconds
    try:
        answer_of(stream.bus.admin.describe_consumer_groups([group], request_timeout=timeout)[group], timeout)
    except KafkaException as error:
        check_refusal(error.args[0], "Read", group)


def _committed(streams: Sequence[TopicStream], consumer: Consumer) -> dict[Partition, int]:
    partitions = [TopicPartition(each.name, number) for each in streams for number in range(each.partitions)]
    try:
        stored = consumer.committed(
            partitions, timeout=max(30, streams[0].bus.settings.kafka.timeout_seconds)
        )
    except KafkaException as error:
        raise UnavailableError(
            f"Kafka gave no offsets for the group ({error.args[0].str()}); check the brokers"
        ) from None
    return {(at.topic, at.partition): at.offset for at in stored if at.offset >= 0}
