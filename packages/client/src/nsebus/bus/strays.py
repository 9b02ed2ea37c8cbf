"""Stray records: those on an nsebus topic that nsebus did not write."""

import logging
import sys
from collections import Counter

from confluent_kafka import Message

log = logging.getLogger(__name__)  # unlike structlog's, it goes to standard error in a command too

_NAMED_PER_TOPIC = 20
_REMEMBERED = 10_000

_seen: dict[tuple[str, int, int], None] = {}
_counts: Counter[str] = Counter()


def pass_over(topic: str, partition: int, offset: int, why: object) -> None:
    """Counts a stray record and logs its place, once however often it is read."""
    if (topic, partition, offset) in _seen:
        return
    _seen[topic, partition, offset] = None
    if len(_seen) > _REMEMBERED:
        del _seen[next(iter(_seen))]
    # Only a service has metrics. Importing them would put all of them in a subscriber's own registry.
    metrics = sys.modules.get("nsebus.runtime.metrics")
    if metrics:
        metrics.STRAY_RECORDS.labels(topic).inc()
    _counts[topic] += 1
    count = _counts[topic]
    if count <= _NAMED_PER_TOPIC or count.bit_count() == 1:  # a flood must not fill the disk
        place = f"offset {offset} of {topic}, partition {partition}"
        log.warning("passed over a stray record at %s (%s); %d so far", place, why, count)


def passed_over(prefix: str) -> list[tuple[str, int, int]]:
    """The topic, partition and offset of those that this process has lately met under a prefix."""
    return sorted(place for place in list(_seen) if place[0].startswith(prefix))


def counts() -> dict[str, int]:
    """How many of each topic, since this process started."""
    return dict(_counts)


def pass_over_message(message: Message, why: object) -> None:
    pass_over(str(message.topic()), message.partition() or 0, message.offset() or 0, why)
