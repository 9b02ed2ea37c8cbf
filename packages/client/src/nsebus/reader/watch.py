"""Follows the retractions that are made while a read goes on."""

from collections.abc import Sequence

from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from nsebus.bus.notices import RETRACTIONS
from nsebus.reader.plan import ReadPlan

_OPTIONS = {"fetch.wait.max.ms": 5000}


class RetractionWatch:
    """It has a consumer of its own, since a fetch that waits on this idle topic would slow the read."""

    def __init__(self, plans: Sequence[ReadPlan]) -> None:
        self._plans = plans
        self._is_stale = False
        self._consumer = plans[0].stream.bus.consumer(_OPTIONS)
        topics = {f"{plan.stream.prefix}.{RETRACTIONS.name}" for plan in plans}
        self._consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING) for topic in topics])

    def refresh(self) -> bool:
        """Brings the plans' retractions up to date, and says whether there is a new one."""
        self._is_stale |= any(not message.error() for message in self._consumer.consume(1000, 0))
        changes = [plan.refresh_retractions() for plan in self._plans if self._is_stale]
        self._is_stale = False
        return any(changes)

    def close(self) -> None:
        self._consumer.close()
