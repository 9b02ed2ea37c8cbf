"""A shard while this processor owns it: loads it, and decides when to publish and when to save."""

from collections.abc import Callable
from itertools import chain, islice

from nsebus.bus.cluster import Bus
from nsebus.bus.derived.internal import MARKETS
from nsebus.bus.progress import ShardId, read_progress
from nsebus.bus.reading import read_ranges
from nsebus.processors.corporate.logic import Corporate
from nsebus.processors.logic import Logic
from nsebus.processors.markets.logic import Markets
from nsebus.processors.publisher import Publisher, Writers
from nsebus.processors.shard import Shard
from nsebus.processors.state import from_records

PUBLISH_SECONDS = 1.0
SAVE_SECONDS = 300
SAVE_ROWS = 1_000_000
"""Over all the shards. It bounds what a restart must read again."""
_PROGRESS_SECONDS = 0.2


class Tenure:
    def __init__(self, bus: Bus, id_: ShardId, writers: Writers, monotonic: Callable[[], float]) -> None:
        self._publisher = Publisher(bus, id_, writers)
        self._said = read_progress(bus, [id_])[id_]
        stored = range(*self._said.state)
        messages = read_ranges(bus, {id_.partition(bus, id_.job.state.name): stored})
        records = {(message.key() or b"").decode(): message.value() or b"" for message in messages}
        logic: Logic = Markets(bus.settings) if id_.job is MARKETS else Corporate(bus.settings)
        saved = from_records(records) if stored else {}
        self.shard = Shard(id_.job, logic, bus.schemas.by_id, saved, self._said)
        self._saved_positions = self.shard.progress([]).positions
        self._save_rows = SAVE_ROWS // bus.settings.partitions
        self._monotonic = monotonic
        self._publish_at, self._save_at = monotonic(), monotonic() + SAVE_SECONDS

    def publish_if_due(self) -> bool:
        """True if all that it has applied is published, or will be once `wait` returns."""
        return self._monotonic() >= self._publish_at and self.publish()

    def publish(self) -> bool:
        if self.shard.catching_up:
            return False
        outputs, reached = self.shard.drain(), self.shard.progress(self._said.state)
        first = list(islice(outputs, 1))
        if first or reached != self._said:
            self._publisher.begin()
            sent = self._publisher.send(chain(first, outputs))
            self._publish_at = self._monotonic() + (PUBLISH_SECONDS if sent else _PROGRESS_SECONDS)
            self._publisher.commit(reached)
            self._said = reached
        return True

    def wait(self) -> None:
        """For the commit that `publish` or `save` began. Raises if it failed."""
        self._publisher.wait()

    @property
    def needs_saving(self) -> bool:
        return self._monotonic() >= self._save_at or self.shard.unsaved_rows >= self._save_rows

    def save(self) -> None:
        """Only straight after publishing. It has a transaction of its own, so that no bar waits for it."""
        if self._said.positions != self._saved_positions:
            parts = self.shard.save()
            self._publisher.begin()
            self._said.state = self._publisher.save(parts)
            self._publisher.commit(self._said)
            self._saved_positions = self._said.positions
        self._save_at = self._monotonic() + SAVE_SECONDS
