"""Runs rebuilds in the background, on what Kafka keeps."""

import threading
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial

from confluent_kafka import Message

from nsebus.base.clock import now
from nsebus.base.waiting import Deadline
from nsebus.bus.cluster import Bus
from nsebus.bus.progress import ShardId
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.processors.rebuilding.rebuild import Rebuild

_AT_ONCE = 2
"""One works while the other waits for Kafka. More would only take the interpreter from live bars."""
_PAUSE_SECONDS = 0.1


class KafkaLog:
    """A shard's partition of each topic."""

    def __init__(self, bus: Bus, shard: ShardId) -> None:
        self._bus, self._shard = bus, shard

    def kept(self, topics: Iterable[str]) -> Mapping[str, range]:
        partitions = {topic: self._shard.partition(self._bus, topic) for topic in topics}
        kept = kept_ranges(self._bus, partitions.values())
        return {topic: kept[at] for topic, at in partitions.items()}

    def read(self, topic: str, offsets: range) -> Iterator[Message]:
        return read_ranges(self._bus, {self._shard.partition(self._bus, topic): offsets})


class RebuildRunner:
    """The threads of one processor's rebuilds."""

    def __init__(self) -> None:
        self._running: list[Future[Rebuild]] = []
        self._may_run = threading.Event()
        self._may_run.set()
        self._next_turn = Deadline(0)

    @contextmanager
    def giving_way(self) -> Iterator[None]:
        """Slows the rebuilds to a crawl meanwhile, since the threads share one interpreter."""
        self._may_run.clear()
        try:
            yield
        finally:
            self._may_run.set()

    def take_turn(self, seconds: float) -> bool:
        """To take over from a rebuild. That saves the shard, and live bars must not wait for several."""
        if has_turn := self._next_turn.passed:
            self._next_turn = Deadline(seconds)
        return has_turn

    @property
    def has_room(self) -> bool:
        self._running = [each for each in self._running if not each.done()]
        return len(self._running) < _AT_ONCE

    def start(self, rebuild: Rebuild, log: KafkaLog) -> Future[Rebuild]:
        outcome: Future[Rebuild] = Future()
        rebuild.give_way = partial(self._may_run.wait, _PAUSE_SECONDS)

        def run() -> None:
            try:
                rebuild.run(log, now())
                outcome.set_result(rebuild)
            except Exception as error:
                outcome.set_exception(error)

        self._running.append(outcome)
        # A pool's threads would hold up the exit, and what is pending is in the saved state.
        threading.Thread(target=run, name="rebuild", daemon=True).start()
        return outcome
