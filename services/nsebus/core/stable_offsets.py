"""Finds the partitions whose last stable offset is stuck, so that no reader of committed records gets on."""

import threading
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass

from confluent_kafka import IsolationLevel, KafkaException, TopicPartition
from confluent_kafka.admin import OffsetSpec

from nsebus.base.clock import SECOND, Clock, now
from nsebus.base.errors import NsebusError
from nsebus.base.waiting import Deadline
from nsebus.bus.catalogue import CHECKPOINTS
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import Partition
from nsebus.runtime import metrics

STUCK_SECONDS = 40
"""The longest transaction timeout of a service is 15 s, and by default a broker may act on it 10 s late."""
_CONFIRM_SECONDS = 1
_WATCH_SECONDS = 15
_NAMED = 3


@dataclass(frozen=True, order=True)
class StuckPartition:
    topic: str
    partition: int
    stable_offset: int
    seconds: int
    """The age of the open transaction that holds it."""


def stuck_partitions(bus: Bus, clock: Clock = now) -> list[StuckPartition]:
    """Of the prefix. It needs only the rights to describe and read the topics."""
    every = [
        (name, number)
        for name, topic in bus.metadata().topics.items()
        if name.startswith(bus.topic(""))
        for number, partition in topic.partitions.items()
        if partition.leader >= 0
    ]
    ends = _ends(bus, every, IsolationLevel.READ_UNCOMMITTED)
    stable = _ends(bus, ends, IsolationLevel.READ_COMMITTED)
    written = _times_of(bus, {at: offset for at, offset in stable.items() if offset < ends[at]})
    ages = {at: (clock() - micros) // SECOND for at, micros in written.items()}
    old = [at for at, age in ages.items() if age >= STUCK_SECONDS]
    if not old:
        return []
    time.sleep(_CONFIRM_SECONDS)  # a writer whose clock is slow makes every transaction look old
    again = _ends(bus, old, IsolationLevel.READ_COMMITTED)
    return sorted(StuckPartition(*at, stable[at], ages[at]) for at in old if again.get(at) == stable[at])


def describe_stuck(stuck: Sequence[StuckPartition]) -> str:
    """The cause and the remedy, in one line."""
    places = [f"{each.topic} partition {each.partition} at offset {each.stable_offset}" for each in stuck]
    more = f" and {len(places) - _NAMED} more" * (len(places) > _NAMED)
    return (
        f"the last stable offset is stuck on {', '.join(places[:_NAMED])}{more}, behind a transaction that "
        f"has been open for {max(each.seconds for each in stuck):,} s; stop the decoders and processors, and "
        "run nsebus transactions --finish (nsebus up does that for its own broker)"
    )


@contextmanager
def watching_stable_offsets(bus: Bus) -> Iterator[None]:
    """Keeps the metric of stuck partitions up to date, on a thread, since the service itself may be stuck."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_WATCH_SECONDS):
            with suppress(NsebusError, KafkaException):  # an outage has alerts of its own
                _export(bus, stuck_partitions(bus))

    _export(bus, [])
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _export(bus: Bus, stuck: Sequence[StuckPartition]) -> None:
    metrics.STUCK_PARTITIONS.clear()
    metrics.STUCK_PARTITIONS.labels(bus.topic(CHECKPOINTS.name), 0).set(0)  # shows that someone is watching
    for each in stuck:
        metrics.STUCK_PARTITIONS.labels(each.topic, each.partition).set(each.seconds)


def _ends(bus: Bus, partitions: Collection[Partition], isolation: IsolationLevel) -> dict[Partition, int]:
    """A partition that gives no answer is left out, so that it cannot hide the others."""
    request = {TopicPartition(*at): OffsetSpec.latest() for at in partitions}  # type: ignore[no-untyped-call]
    if not request:
        return {}
    timeout = bus.settings.kafka.timeout_seconds
    answers = bus.admin.list_offsets(request, isolation_level=isolation, request_timeout=timeout)
    answered, _ = futures.wait(answers.values(), timeout)
    return {
        (at.topic, at.partition): answer.result().offset
        for at, answer in answers.items()
        if answer in answered and not answer.exception() and answer.result().offset >= 0
    }


def _times_of(bus: Bus, offsets: Mapping[Partition, int]) -> dict[Partition, int]:
    """When the record at each offset was written, whether or not it is committed."""
    found: dict[Partition, int] = {}
    if not offsets:
        return found
    deadline = Deadline(bus.settings.kafka.timeout_seconds)
    options = {"isolation.level": "read_uncommitted", "enable.partition.eof": True, "fetch.wait.max.ms": 10}
    with closing(bus.consumer(options)) as consumer:
        consumer.assign([TopicPartition(*at, offset) for at, offset in offsets.items()])
        unread = set(offsets)
        while unread and not deadline.passed:
            message = consumer.poll(0.1)
            if message is not None and (at := (str(message.topic()), message.partition() or 0)) in unread:
                unread.remove(at)
                consumer.pause([TopicPartition(*at)])
                if not message.error():
                    found[at] = message.timestamp()[1] * 1000
    return found
