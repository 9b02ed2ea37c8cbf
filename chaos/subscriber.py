"""Follows all five feeds during the faults, and so knows when they flow."""

import threading
import time
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection
from contextlib import closing

from confluent_kafka import Message

from chaos import reading
from chaos.checker import Place, Record
from nsebus.bus.cluster import Bus

QUOTES, LATEST, BARS = "fo.quote", "latest", "bars.1m"


class Flow:
    """When ever newer data came out of one part of the pipeline. Times are seconds since 1970."""

    def __init__(self) -> None:
        self._steps: list[tuple[float, float]] = []

    def note(self, entered: float, came_out: float) -> None:
        if not self._steps or entered > self._steps[-1][0]:
            self._steps.append((entered, came_out))

    def first_after(self, moment: float) -> float | None:
        """When it first gave data that had entered after that moment, if it has."""
        at = bisect_right(self._steps, moment, key=lambda step: step[0])
        return self._steps[at][1] if at < len(self._steps) else None


class Subscriber:
    """A reader of committed data. It has a flow for each source, and for each shard of FO's three topics."""

    def __init__(self, bus: Bus, sources: Collection[str]) -> None:
        self.seen: set[Place] = set()
        self.numbered: Counter[str] = Counter()
        """How many messages with a sequence number each source has given."""
        self.last_quote: Message | None = None
        self.largest_bar: Record | None = None
        self._bus, self._sources = bus, sources
        shards = [
            f"{topic}[{at}]" for topic in (QUOTES, LATEST, BARS) for at in range(bus.settings.partitions)
        ]
        self._flows = {name: Flow() for name in (*sources, *shards)}
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def silent_since(self, moment: float, start: str = "") -> list[str]:
        """The flows that have given nothing newer. `start` chooses among them by name."""
        flows = self._flows.items()
        return [name for name, flow in flows if name.startswith(start) and not flow.first_after(moment)]

    def seconds_to_flow(self, moment: float, start: str = "") -> float:
        """Until the last of them had. Ask only once none is silent."""
        flows = [flow for name, flow in self._flows.items() if name.startswith(start)]
        return max(flow.first_after(moment) or float("inf") for flow in flows) - moment

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _follow(self) -> None:
        partitions = reading.partitions_under(self._bus, *reading.FEEDS, LATEST, BARS)
        with closing(reading.consumer_of(self._bus, partitions)) as consumer:
            while not self._closing.is_set():
                for message in consumer.consume(1000, 0.1):
                    if not (message.error() or reading.is_stray(message)):
                        self._note(message)

    def _note(self, message: Message) -> None:
        topic, shard, _ = place = reading.place_of(self._bus, message)
        self.seen.add(place)
        now, flow = time.time(), self._flows.get(f"{topic}[{shard}]")
        record = reading.record_of(self._bus, message)
        if flow and topic == BARS:  # a bar has no time of receipt, so the time of its publishing stands in
            if record.source == "fo":
                self.largest_bar = max(record, self.largest_bar or record, key=lambda bar: bar.volume)
                flow.note(message.timestamp()[1] / 1000, now)
            return
        if flow and record.source == "fo":
            flow.note(record.ts_recv.timestamp(), now)
            self.last_quote = message if topic == QUOTES else self.last_quote
        if topic.startswith(reading.FEEDS) and record.source in self._sources:
            self._flows[record.source].note(record.ts_recv.timestamp(), now)
            self.numbered[record.source] += bool(record.sequence)
