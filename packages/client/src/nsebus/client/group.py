"""A cursor in a Kafka consumer group: members share the partitions, and resume from what was committed."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from nsebus.base.clock import DAY, now
from nsebus.base.errors import IncompleteError, UnavailableError
from nsebus.bus.reading import Partition, kept_ranges, published_since
from nsebus.bus.rights import check_refusal
from nsebus.reader.cursor import Cursor, is_in_archive, starts_of
from nsebus.reader.kept import kept_offsets
from nsebus.reader.plan import ReadPlan, make_plans
from nsebus.reader.selection import Selection
from nsebus.reader.stream import TopicStream

# A killed member's partitions wait this long for another. Brokers allow no less unless told to.
_SESSION = {"session.timeout.ms": 6000, "heartbeat.interval.ms": 1000}


class GroupCursor(Cursor):
    def __init__(
        self, streams: Sequence[TopicStream], selection: Selection, group: str, *, resumes: bool = True
    ) -> None:
        """Without `resumes`, a partition is read from the selection's start each time it is assigned."""
        self.finished: Callable[[], Mapping[Partition, int]] = dict
        """Gives the positions to commit when the partitions are taken away."""
        self._group = group
        self._streams = streams
        self._resumes = resumes
        self._assigned = self._is_newly_assigned = False
        self._owed: dict[Partition, int] = {}
        """What could not be committed, as during an outage."""
        options = {"group.id": group, **_SESSION}
        _check_group_visible(streams[0], group)
        with closing(streams[0].bus.consumer(options)) as consumer:
            stored = _committed(streams, consumer)
            if resumes and not selection.partial:
                _check_no_deletion_missed(streams, consumer, group)
            plans = make_plans(streams, selection, resuming=resumes and bool(stored))
            if resumes and stored and starts_of(plans).keys() - stored.keys():  # one was still in the archive
                plans = make_plans(streams, selection)
            if not any(plan.archived for plan in plans):
                self._pin_start(plans, consumer, stored)
        super().__init__(plans, options)

    @property
    def is_assigned(self) -> bool:
        return self._assigned

    def commit(self, positions: Mapping[Partition, int]) -> None:
        """What Kafka does not take now is committed once it answers again."""
        if not is_in_archive(positions):
            self._owed |= {at: offset for at, offset in positions.items() if at in self._readers}
        owned = [
            TopicPartition(*at, offset, str(now()))
            for at, offset in self._owed.items()
            if at in self._readers
        ]
        try:
            if owned:
                self._consumer.commit(offsets=owned, asynchronous=False)
                self._owed.clear()
        except KafkaException as error:
            self._check_group_right(error.args[0])

    def fetch(self, seconds: float) -> list[Message]:
        messages = super().fetch(seconds)
        if self._owed and (messages or self._is_newly_assigned):
            self.commit({})
        self._is_newly_assigned = False
        return messages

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
        stored = _committed(self._streams, consumer)
        starts = starts_of(self.plans.values())
        self._owed = {at: offset for at, offset in self._owed.items() if offset > stored.get(at, -1)}
        stored |= self._owed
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
        fresh = owned & starts.keys() - (stored.keys() if self._resumes else set())
        self._assign({at: offset for at, offset in starts.items() if at in owned}, resumed, fresh)
        self._assigned = self._is_newly_assigned = True

    def _on_revoke(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        # This runs within `fetch`, and asking for more is how the caller says that it has finished.
        self.commit(self.finished())
        self._on_lost(consumer, partitions)

    def _on_lost(self, _consumer: Consumer, _partitions: list[TopicPartition]) -> None:
        self._assigned = False
        self._forget_partitions()


def _check_group_visible(stream: TopicStream, group: str) -> None:
    """A consumer that is refused its group's coordinator only times out."""
    try:
        stream.bus.describe_group(group)
    except KafkaException as error:
        check_refusal(error.args[0], "Read", group)


def _check_no_deletion_missed(streams: Sequence[TopicStream], consumer: Consumer, group: str) -> None:
    """Kafka removes a tombstone after a time, and a group that was away for longer would keep its key."""
    bus = streams[0].bus
    horizon = now() - int(bus.settings.kafka.retention.tombstone_days * DAY)
    compacted = [stream for stream in streams if stream.topic.compacted]
    stored = _commits(compacted, consumer) if compacted else []
    old = {
        (at.topic, at.partition): at.offset
        for at in stored
        if (at.metadata or "").isdigit() and int(at.metadata or 0) < horizon
    }
    for at, young in published_since(bus, kept_ranges(bus, old), horizon).items() if old else ():
        if young.start > old[at]:
            raise IncompleteError(
                f"the group {group} was away for longer than kafka.retention.tombstone_days, and may have "
                f"missed deletions on {at[0]}; start again under a new group name, or pass partial=True"
            )


def _committed(streams: Sequence[TopicStream], consumer: Consumer) -> dict[Partition, int]:
    return {(at.topic, at.partition): at.offset for at in _commits(streams, consumer)}


def _commits(streams: Sequence[TopicStream], consumer: Consumer) -> list[TopicPartition]:
    """The metadata of each is the time at which it was made."""
    partitions = [TopicPartition(each.name, number) for each in streams for number in range(each.partitions)]
    try:
        stored = consumer.committed(
            partitions, timeout=max(30, streams[0].bus.settings.kafka.timeout_seconds)
        )
    except KafkaException as error:
        raise UnavailableError(
            f"Kafka gave no offsets for the group ({error.args[0].str()}); check the brokers"
        ) from None
    return [at for at in stored if at.offset >= 0]
