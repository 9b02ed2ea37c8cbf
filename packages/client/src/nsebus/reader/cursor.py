"""Carries out plans: the archive, and then one Kafka consumer, so that history runs into live data."""

import time
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, Self

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from nsebus.base.clock import SECOND, Clock, now
from nsebus.base.errors import NsebusError, SetupError, UnavailableError
from nsebus.base.naming import partition_of
from nsebus.bus.reading import Partition
from nsebus.bus.rights import check_refusal
from nsebus.reader.current import CurrentValues
from nsebus.reader.filter import ARCHIVED
from nsebus.reader.kept import describe_offsets, kept_offsets
from nsebus.reader.partition import PartitionReader, count_before, offset_of
from nsebus.reader.plan import ReadPlan
from nsebus.reader.selection import START
from nsebus.reader.watch import RetractionWatch

BATCH = 1000
# Little is fetched ahead, so that a long read takes no more memory than a short one.
_OPTIONS = {"enable.partition.eof": True, "queued.min.messages": 10_000, "fetch.max.bytes": 2 << 20}
_STALL_SECONDS = 45  # longer than a dead writer's transaction can stay open
_IN_FLIGHT = 5 * SECOND
"""How long after a waited-for end its last records may take to be decoded."""
_GONE = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_PARTITION, KafkaError._UNKNOWN_TOPIC)


class Cursor:
    """Gives the committed Kafka messages that the plans select, with any tombstones.

    The plans are those of one selection, one a topic. Each partition's messages come in order.
    """

    def __init__(
        self, plans: ReadPlan | Sequence[ReadPlan], options: dict[str, Any] | None = None, clock: Clock = now
    ) -> None:
        plans = [plans] if isinstance(plans, ReadPlan) else plans
        self.plans = {plan.stream.name: plan for plan in plans}
        self.bus = plans[0].stream.bus
        self.selection = plans[0].selection
        self.caught_up = False
        """Whether all that was there at the start has been given. It turns at the end of a batch."""
        self.assignments = 0
        """Rises whenever the partitions are handed out or taken away."""
        self.retractions_seen = 0
        self._clock = clock
        self._waited = 0.0
        self._readers: dict[Partition, PartitionReader] = {}
        self._facing_marker: set[Partition] = set()
        """The partitions whose last fetched message was a record, and has been taken."""
        # These outlast an error in `fetch`, so that asking again loses nothing.
        self._fetched: deque[list[Message]] = deque()
        self._updates: list[list[Message]] = []
        self._ready: list[Message] = []
        self._archived: Iterator[list[Message]] | None = None
        """What has yet to come from the archive. Kafka's partitions are paused until it has."""
        # A fetch that waits on a finished partition holds up the others on its broker.
        bounded = {"fetch.wait.max.ms": 10} if self.is_bounded else {}
        self._consumer = self.bus.consumer({**_OPTIONS, **bounded, **(options or {})})
        watched = [plan for plan in plans if plan.leaves_out_withdrawn]
        takes_long = not self.is_bounded or self.selection.speed
        self._watch = RetractionWatch(watched) if watched and takes_long else None
        self._begin()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._watch:
            self._watch.close()
        self._consumer.close()

    @property
    def is_bounded(self) -> bool:
        return all(plan.stops is not None for plan in self.plans.values())

    @property
    def is_assigned(self) -> bool:
        return True

    @property
    def done(self) -> bool:
        is_over = self.is_bounded and self.is_assigned and not (self._ready or self._archived)
        return is_over and all(reader.done for reader in self._readers.values())

    @property
    def positions(self) -> dict[Partition, int]:
        """Where to start, to get what `fetch` has not given. It names ARCHIVED until the archive is done."""
        positions = {at: reader.position for at, reader in self._readers.items()}
        if self._archived or (self.selection.latest and not self.caught_up):
            positions |= {(topic, ARCHIVED): 0 for topic, plan in self.plans.items() if plan.archived}
        return before(positions, self._ready)

    @property
    def progress(self) -> tuple[int, int]:
        """Offsets passed, and offsets in all."""
        passed = total = 0
        for (topic, number), reader in self._readers.items():
            plan = self.plans[topic]
            passed += max(0, reader.next - plan.starts[number])
            total += max(0, plan.stops[number] - plan.starts[number]) if plan.stops else 0
        return passed, total

    def has_reached(self, offsets: Mapping[Partition, int]) -> bool:
        return all(
            reader.done or reader.position >= offsets.get(at, 0) for at, reader in self._readers.items()
        )

    def batches(self) -> Iterator[list[Message]]:
        """Until the plans' end. A batch may be empty."""
        while not self.done:
            yield self.fetch(0.2)

    def fetch(self, seconds: float) -> list[Message]:
        if self._archived:
            self._poll(0)  # a group's member must keep polling
        if self._archived:
            return self._fetch_archived(self._archived)
        if self.caught_up and self._updates:
            self._fetched.extendleft(reversed(self._updates))
            self._updates = []
        if not self._fetched:
            self._poll(seconds if self.caught_up or not self._has_backlog_been_read() else 0)
        if self._watch and self._watch.refresh():
            self.retractions_seen += 1
            for reader in self._readers.values():
                reader.drop_withdrawn()
        self._take_fetched(backlog_only=not self.caught_up)
        self._pass_markers()
        self.caught_up = self.caught_up or self._has_backlog_been_read()
        gives_latest = any(plan.gives_latest for plan in self.plans.values())
        if not (self.caught_up or gives_latest):  # only current values must precede every update
            self._fetched = deque(self._updates)
            self._updates = []
            self._take_fetched(backlog_only=False)
        self._stop_if_due()
        ready = self._ready
        self._ready = []
        return ready

    def _fetch_archived(self, batches: Iterator[list[Message]]) -> list[Message]:
        if self._watch and self._watch.refresh():
            self.retractions_seen += 1
        try:
            batch = next(batches, None)
        except NsebusError as error:
            self._archived = _failing(error)  # asking again must not pass over the rest
            raise
        self._waited = 0
        if batch is None:
            self._archived = None
            self._consumer.resume(
                [TopicPartition(*at) for at, each in self._readers.items() if not each.done]
            )
            return [message for reader in self._readers.values() for message in reader.reach(reader.next)]
        return batch

    def _read_archive(self, partitions: Collection[Partition]) -> Iterator[list[Message]]:
        from nsebus.reader.archived_messages import archived_messages  # pyarrow is slow to import

        for topic, plan in self.plans.items():
            numbers = {number for name, number in partitions if name == topic}
            if not (plan.days and plan.archived and numbers):
                continue
            needs_filter = plan.selection.names or plan.since or plan.until
            for batch in archived_messages(plan.days, plan.archived, plan.selection, numbers):
                chosen = plan.filter.select(batch) if needs_filter or self.retractions_seen else batch
                if not plan.selection.latest or plan.stream.topic.compacted:
                    yield chosen
                    continue
                for key, run in groupby(chosen, Message.key):
                    self._readers[topic, partition_of((key or b"").decode(), plan.stream.partitions)].hold(
                        [*run]
                    )
                yield []

    def _poll(self, seconds: float) -> None:
        began = time.monotonic()
        # consume() alone would wait for a whole batch.
        first = self._consumer.poll(seconds)
        messages = [] if first is None else [first, *self._consumer.consume(BATCH, 0)]
        self._fetched.extend(_runs(messages))
        self._waited = 0 if messages else self._waited + time.monotonic() - began
        if self._waited > _STALL_SECONDS and self._is_behind():
            raise UnavailableError(f"Kafka stopped delivering {', '.join(self.plans)}; check the brokers")

    def _take_fetched(self, *, backlog_only: bool) -> None:
        while self._fetched:
            run = self._fetched[0]
            at = topic_partition(run[0])
            error = run[0].error()
            if error and error.code() != KafkaError._PARTITION_EOF:
                self._fetched.popleft()
                self._check(error, at[0])
                continue
            reader = self._readers.get(at)
            if reader and not reader.done:
                count = count_before(run, reader.backlog_end) if backlog_only else len(run)
                if count:
                    self._ready += reader.reach(offset_of(run[0])) if error else reader.take(run[:count])
                if error or count < len(run):
                    self._facing_marker.discard(at)
                else:
                    self._facing_marker.add(at)
                if count < len(run):
                    self._ready += reader.reach(reader.backlog_end)
                    self._updates.append(run[count:])
                if reader.done:
                    self._consumer.pause([TopicPartition(*at)])
            self._fetched.popleft()

    def _pass_markers(self) -> None:
        """The offset after a partition's last record is a transaction marker's. As a position it would
        seem to have missed a record once it has expired, so take the consumer's, which is past the marker."""
        behind = [TopicPartition(*at) for at in self._facing_marker]
        for at in self._consumer.position(behind) if behind else ():
            self._ready += self._readers[at.topic, at.partition].reach(at.offset)

    def _begin(self) -> None:
        starts = starts_of(self.plans.values())
        self._assign(starts, {}, starts)

    def _assign(
        self, starts: Mapping[Partition, int], resumed: Mapping[Partition, int], fresh: Collection[Partition]
    ) -> None:
        """`resumed` says how far an earlier reader had come. The `fresh` partitions begin in the archive."""
        self._forget_partitions()
        for (topic, number), start in starts.items():
            plan = self.plans[topic]
            # Whoever goes on from a position has what came before it, and must hear of its deletion.
            goes_on = plan.selection.start != START and plan.since is None and not plan.selection.latest
            deletes_from = start if goes_on else resumed.get((topic, number))
            bar_days = plan.day_ends.items() if plan.stream.topic.compacted else ()
            self._readers[topic, number] = PartitionReader(
                start,
                None if plan.stops is None else plan.stops[number],
                plan.kept[number].stop,
                plan.filter,
                CurrentValues(plan.stream, deletes_from) if plan.gives_latest else None,
                [(spans[number].stop, day) for day, spans in bar_days if number in spans],
            )
        unread = [TopicPartition(*at, reader.next) for at, reader in self._readers.items() if not reader.done]
        self._consumer.assign(unread)
        if any(self.plans[topic].archived for topic, _ in fresh):
            self._archived = self._read_archive(fresh)
            self._consumer.pause(unread)
        else:
            self._consumer.resume(unread)  # a pause outlives a rebalance

    def _forget_partitions(self) -> None:
        self._readers = {}
        self._facing_marker = set()
        self._updates = []
        self._ready = []
        self._archived = None
        self.assignments += 1

    def _has_backlog_been_read(self) -> bool:
        is_in_kafka = self.is_assigned and not self._archived
        return is_in_kafka and all(each.next >= each.backlog_end for each in self._readers.values())

    def _is_behind(self) -> bool:
        """Silence is a fault only while records that are known to be there have not come."""
        return self.is_bounded and not (self._readers and self._has_backlog_been_read())

    def _stop_if_due(self) -> None:
        for topic, plan in self.plans.items():
            if plan.stops is None and plan.until is not None and self._clock() > plan.until + _IN_FLIGHT:
                kept = kept_offsets(plan.stream)
                plan.stops = {number: kept[number].stop for number in plan.kept}
                for number, stop in plan.stops.items():
                    reader = self._readers.get((topic, number))
                    if reader:
                        reader.stop_at(stop)

    def _check(self, error: KafkaError, topic: str) -> None:
        stream = (self.plans.get(topic) or next(iter(self.plans.values()))).stream
        if error.code() == KafkaError._AUTO_OFFSET_RESET:
            held = describe_offsets(stream, kept_offsets(stream))
            raise SetupError(
                f"the next records of {stream.name} are no longer kept: {held}; "
                "start again within that, and under a new group name if there is one"
            )
        if error.code() in _GONE:
            raise SetupError(f"{stream.name} has been deleted; run nsebus topics")
        if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:  # only a group's member needs the group
            check_refusal(error, "Read", stream.name)
        if error.fatal():
            raise KafkaException(error)


def starts_of(plans: Iterable[ReadPlan]) -> dict[Partition, int]:
    return {(plan.stream.name, number): at for plan in plans for number, at in plan.starts.items()}


def topic_partition(message: Message) -> Partition:
    return message.topic() or "", message.partition() or 0


def before(positions: dict[Partition, int], waiting: Iterable[Message]) -> dict[Partition, int]:
    """The positions, each moved back to the first of its messages that are still waiting."""
    for message in waiting:
        at = topic_partition(message)
        if at in positions or at[1] == ARCHIVED:
            positions[at] = min(positions.get(at, 0), offset_of(message))
    return positions


def is_in_archive(positions: Iterable[Partition]) -> bool:
    """If so, no offset says how far a read has come."""
    return any(number == ARCHIVED for _, number in positions)


def _failing(error: NsebusError) -> Iterator[list[Message]]:
    yield from ()
    raise error


def _runs(messages: list[Message]) -> Iterator[list[Message]]:
    """Consecutive records of one partition together, and each event alone."""
    for is_event, alike in groupby(messages, lambda message: message.error() is not None):
        if is_event:
            yield from ([event] for event in alike)
        else:
            for _, of_topic in groupby(alike, Message.topic):
                yield from (list(run) for _, run in groupby(of_topic, Message.partition))
