"""Reads a bounded stretch of a topic: what services and commands need to load their state."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from datetime import datetime

from confluent_kafka import (
    OFFSET_INVALID,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import ListOffsetsResultInfo, OffsetSpec

from nsebus.base.clock import to_datetime
from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.waiting import Deadline
from nsebus.bus.answers import answer_of
from nsebus.bus.cluster import Bus
from nsebus.bus.rights import check_refusal

Partition = tuple[str, int]
"""A topic's full name, and a partition's number."""

_STALL_SECONDS = 45  # longer than a dead writer's transaction can stay open
_ASK_SECONDS = 3  # a request to a dead leader waits for all of this


def partition_of(message: Message) -> Partition:
    return str(message.topic()), message.partition() or 0


def topic_ids(bus: Bus, names: Iterable[str]) -> dict[str, str]:
    """Kafka's id of each of these topics that exists. A topic that is deleted and made again has another."""
    topics, found = {bus.topic(name): name for name in names}, {}
    if not topics:
        return {}
    timeout = bus.settings.kafka.timeout_seconds
    for topic, answer in bus.admin.describe_topics(
        TopicCollection([*topics]), request_timeout=timeout
    ).items():
        try:
            found[topics[topic]] = str(answer_of(answer, timeout).topic_id)
        except KafkaException as error:
            check_refusal(error.args[0], "Describe", topic)
            if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise UnavailableError(
                    f"Kafka did not describe {topic} ({error.args[0].str()}); check the brokers"
                ) from None
    return found


def partitions_of(bus: Bus, topic: str) -> list[Partition]:
    found = bus.metadata().topics.get(topic)
    if found is None:
        bus.check_visible(topic)
        raise SetupError(f"there is no topic {topic}; run nsebus topics, or check the prefix")
    return [(topic, number) for number in sorted(found.partitions)]


def offsets(bus: Bus, partitions: Iterable[Partition], spec: OffsetSpec) -> dict[Partition, int]:
    """The end that this gives includes open transactions."""
    return {at: found.offset for at, found in _list_offsets(bus, partitions, spec).items()}


def last_published(bus: Bus, partitions: Iterable[Partition]) -> dict[Partition, datetime]:
    """When each one's newest record was published. It needs no right to read them."""
    newest = _list_offsets(bus, partitions, OffsetSpec.max_timestamp())  # type: ignore[no-untyped-call]
    return {at: to_datetime(found.timestamp * 1000) for at, found in newest.items() if found.timestamp > 0}


def _list_offsets(
    bus: Bus, partitions: Iterable[Partition], spec: OffsetSpec
) -> dict[Partition, ListOffsetsResultInfo]:
    if not bus.has_answered:
        bus.metadata()  # asked for offsets while it connects, librdkafka now and then lets the request lapse
    request = {TopicPartition(*partition): spec for partition in partitions}
    deadline = Deadline(bus.settings.kafka.timeout_seconds)
    timeout = min(_ASK_SECONDS, bus.settings.kafka.timeout_seconds)
    while request:
        try:
            answers = bus.admin.list_offsets(
                request, isolation_level=IsolationLevel.READ_UNCOMMITTED, request_timeout=timeout
            )
            found = {(at.topic, at.partition): answer_of(each, timeout) for at, each in answers.items()}
            # librdkafka gives this, and no error, for a silent leader.
            if any(each.offset == OFFSET_INVALID for each in found.values()):
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            return found
        except KafkaException as error:  # a new or moving partition has no leader for a moment
            if deadline.passed:
                raise UnavailableError(
                    f"Kafka at {bus.servers} gave no offsets ({error.args[0].str()}); check the brokers"
                ) from None
            time.sleep(0.1)
            bus.metadata()  # or the client goes on asking the former leader, under its former epoch
    return {}


def kept_ranges(bus: Bus, partitions: Iterable[Partition]) -> dict[Partition, range]:
    partitions = list(partitions)
    starts = offsets(bus, partitions, OffsetSpec.earliest())  # type: ignore[no-untyped-call]
    ends = offsets(bus, partitions, OffsetSpec.latest())  # type: ignore[no-untyped-call]
    return {partition: range(starts[partition], ends[partition]) for partition in partitions}


def published_since(bus: Bus, kept: Mapping[Partition, range], micros: int) -> dict[Partition, range]:
    """The part of each range that was published from that moment on."""
    firsts = offsets(bus, kept, OffsetSpec.for_timestamp(max(0, micros // 1000)))
    return {at: range(firsts[at] if firsts[at] >= 0 else span.stop, span.stop) for at, span in kept.items()}


def read_ranges(bus: Bus, ranges: Mapping[Partition, range]) -> Iterator[Message]:
    """The committed records in these offsets. It waits for a transaction that is open among them."""
    ends: dict[tuple[str | None, int | None], int] = {at: span.stop for at, span in ranges.items() if span}
    if not ends:
        return
    with closing(bus.consumer({"enable.partition.eof": True, "fetch.wait.max.ms": 10})) as consumer:
        consumer.assign([TopicPartition(*at, span.start) for at, span in ranges.items() if span])
        stall = Deadline(_STALL_SECONDS)
        while ends:
            messages = consumer.consume(1000, 0.02)
            if len(ranges) == 1 and _are_well_before(messages, *ends.values()):
                yield from messages  # a rebuild reads millions, which are spared the checks below
                stall.restart()
                continue
            for message in messages:
                at, offset, error = (message.topic(), message.partition()), message.offset(), message.error()
                if error and error.code() == KafkaError._AUTO_OFFSET_RESET:
                    raise SetupError(f"{at[0]} no longer holds the offsets asked for; start from a later one")
                if error and error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                    check_refusal(error, "Read", str(at[0]))
                if at not in ends or offset is None or (error and error.code() != KafkaError._PARTITION_EOF):
                    continue
                if not error and offset < ends[at]:
                    yield message
                    offset += 1
                if offset >= ends[at]:
                    del ends[at]
                    consumer.pause([TopicPartition(str(at[0]), at[1] or 0)])
                stall.restart()
            if stall.passed:
                raise UnavailableError(f"Kafka stopped delivering {next(iter(ends))[0]}; check the brokers")


def _are_well_before(messages: list[Message], end: int) -> bool:
    """Whether there are some, all are records, and the last is not the last wanted. Of one partition."""
    return bool(messages) and not any(map(Message.error, messages)) and (messages[-1].offset() or 0) + 1 < end


def read_topic(bus: Bus, topic: str) -> Iterator[Message]:
    """All that the topic, named in full, holds now."""
    return read_ranges(bus, kept_ranges(bus, partitions_of(bus, topic)))
