"""Follows quotes and bars during the faults, and so knows when they flow."""

import threading
from contextlib import closing

from confluent_kafka import Message

from chaos import stock
from nsebus.bus.cluster import Bus

QUOTES, BARS = "fo.quote", "bars.1m"


class Subscriber:
    def __init__(self, bus: Bus) -> None:
        self.seen: set[tuple[str, int, int]] = set()
        self.last_quote: Message | None = None
        self._bus = bus
        shards = range(bus.settings.partitions)
        self._newest = {topic: dict.fromkeys(shards, 0.0) for topic in (QUOTES, BARS)}
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def flows_since(self, topic: str, moment: float) -> bool:
        """Whether every shard has given a quote received, or a bar published, after that time of day."""
        return min(self._newest[topic].values()) > moment

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _follow(self) -> None:
        partitions = [
            (self._bus.topic(topic), shard) for topic, shards in self._newest.items() for shard in shards
        ]
        with closing(stock.consumer_of(self._bus, partitions)) as consumer:
            while not self._closing.is_set():
                for message in consumer.consume(1000, 0.1):
                    if not message.error():
                        self._note(message)

    def _note(self, message: Message) -> None:
        topic, shard, _ = place = stock.place_of(self._bus, message)
        self.seen.add(place)
        if topic == QUOTES:
            self.last_quote = message
            self._newest[topic][shard] = stock.record_of(self._bus, message).ts_recv.timestamp()
        else:
            self._newest[topic][shard] = message.timestamp()[1] / 1000
