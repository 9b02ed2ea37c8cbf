"""Carries out a plan with one Kafka consumer, so that history runs into live data with no seam."""

import time
from collections.abc import Iterator
from typing import Any, Self

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from nsebus.base.clock import SECOND, Clock, now
from nsebus.base.errors import SetupError, UnavailableError
from nsebus.bus.reader.kept import describe_offsets, kept_offsets
from nsebus.bus.reader.partition import PartitionReader
from nsebus.bus.reader.plan import ReadPlan
from nsebus.bus.rights import check_refusal

_BATCH = 1000
# Little is fetched ahead, so that a long read takes no more memory than a short one.
_OPTIONS = {"enable.partition.eof": True, "queued.min.messages": 10_000, "fetch.max.bytes": 2 << 20}
_STALL_SECONDS = 45  # longer than a dead writer's transaction can stay open
_IN_FLIGHT = 5 * SECOND
"""How long after a waited-for end its last records may take to be decoded."""
_GONE = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_PARTITION, KafkaError._UNKNOWN_TOPIC)


class Cursor:
    """Gives the committed Kafka messages that a plan selects, with any tombstones."""

    def __init__(self, plan: ReadPlan, options: dict[str, Any] | None = None, clock: Clock = now) -> None:
        self.plan, self._clock = plan, clock
        self._wanted = plan.filter()
        self._readers: dict[int, PartitionReader] = {}
        self._waited = 0.0
        # A fetch that waits on a finished partition holds up the others on its broker.
        bounded = {} if plan.stops is None else {"fetch.wait.max.ms": 10}
        self._consumer = plan.stream.bus.consumer({**_OPTIONS, **bounded, **(options or {})})
        self._begin()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._consumer.close()

    @property
    def done(self) -> bool:
        return self.plan.stops is not None and all(reader.done for reader in self._readers.values())

    @property
    def positions(self) -> dict[int, int]:
        """Where to start, to get what `fetch` has not given yet."""
        return {number: reader.position for number, reader in self._readers.items()}

    @property
    def progress(self) -> tuple[int, int]:
        """Offsets passed, and offsets in all."""
        starts, stops = self.plan.starts, self.plan.stops or {}
        passed = sum(max(0, reader.next - starts[number]) for number, reader in self._readers.items())
        return passed, sum(max(0, stop - starts[number]) for number, stop in stops.items())

    def batches(self) -> Iterator[list[Message]]:
        """Until the plan's end. A batch may be empty."""
        while not self.done:
            yield self.fetch(0.2)

    def fetch(self, seconds: float) -> list[Message]:
        began = time.monotonic()
        # consume() alone would wait for a whole batch.
        first = self._consumer.poll(seconds)
        messages = [] if first is None else [first, *self._consumer.consume(_BATCH, 0)]
        self._waited = 0 if messages else self._waited + time.monotonic() - began
        if self._waited > _STALL_SECONDS and self._is_behind():
            raise UnavailableError(f"Kafka stopped delivering {self.plan.stream.name}; check the brokers")
        selected: list[Message] = []
        for message in messages:
            error, reader = message.error(), self._readers.get(message.partition() or 0)
            if error and error.code() != KafkaError._PARTITION_EOF:
                self._check(error)
            elif reader and not reader.done:
                reader.take(message, selected)
                if reader.done:
                    self._consumer.pause([TopicPartition(self.plan.stream.name, message.partition() or 0)])
        self._pass_markers()
        self._stop_if_due()
        return selected

    def _pass_markers(self) -> None:
        """The offset after a partition's last record is a transaction marker's. As a position it would
        seem to have missed a record once it has expired, so take the consumer's, which is past the marker."""
        name = self.plan.stream.name
        behind = [TopicPartition(name, n) for n, reader in self._readers.items() if reader.may_face_marker]
        for at in self._consumer.position(behind):
            self._readers[at.partition].pass_markers(at.offset)

    def _begin(self) -> None:
        self._assign(self.plan.starts)

    def _assign(self, starts: dict[int, int]) -> None:
        plan = self.plan
        self._readers = {
            number: PartitionReader(
                start,
                None if plan.stops is None else plan.stops[number],
                plan.kept[number].stop if plan.selection.latest else 0,
                self._wanted,
            )
            for number, start in starts.items()
        }
        unread = [
            TopicPartition(plan.stream.name, n, reader.next)
            for n, reader in self._readers.items()
            if not reader.done
        ]
        self._consumer.assign(unread)

    def _is_behind(self) -> bool:
        """Silence is a fault only while records that are known to be there have not come."""
        readers, kept = self._readers.items(), self.plan.kept
        behind = (not reader.done and reader.next < kept[number].stop for number, reader in readers)
        return self.plan.stops is not None and (not readers or any(behind))

    def _stop_if_due(self) -> None:
        plan = self.plan
        if plan.stops is None and plan.until is not None and self._clock() > plan.until + _IN_FLIGHT:
            kept = kept_offsets(plan.stream)
            plan.stops = {number: kept[number].stop for number in plan.kept}
            for number, reader in self._readers.items():
                reader.stop_at(plan.stops[number])

    def _check(self, error: KafkaError) -> None:
        stream = self.plan.stream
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
