"""The decoder's core with no Kafka, for `inspect` and for tests."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from nsebus.base.settings import Settings
from nsebus.bus.notices import HEARTBEATS
from nsebus.bus.raw import Raw
from nsebus.bus.schema_ids import Schemas
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.outlet import Output, Tally


class OfflineDecoder:
    """Numbers raw records from 0, as a new raw topic would."""

    def __init__(self, settings: Settings, source_name: str, schemas: Schemas | None = None) -> None:
        self.schemas = schemas or Schemas(settings)
        self._prefix = f"{settings.prefix}."
        self._chunks: dict[int, bytes] = {}
        self._next_offset = 0
        self._tally: Tally = Counter()
        self.core = SourceDecoder(
            settings, source_name, self.schemas, lambda offsets: [self._chunks[at] for at in offsets]
        )

    def outputs(self, raws: Iterable[Raw]) -> Iterator[Output]:
        """Without heartbeats, which only say what the time is."""
        pending = self.core.outlet.outputs
        heartbeats = self._prefix + HEARTBEATS.name
        for raw in raws:
            offset = self._next_offset
            self._next_offset = self._next_offset + 1
            if raw.receipt.chunk:
                self._chunks = {at: self._chunks[at] for at in self.core.state.offsets_in_use()} | {
                    offset: raw.data
                }
            for _ in self.core.decode(Raw(raw.receipt, raw.data, offset)):
                yield from (each for each in pending if each[0] != heartbeats)
                pending.clear()
            yield from (each for each in pending if each[0] != heartbeats)
            pending.clear()

    def records(self, raws: Iterable[Raw]) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each with its topic, without the prefix."""
        for topic, value, _key, _partition in self.outputs(raws):
            yield topic.removeprefix(self._prefix), self.schemas.read(value)

    @property
    def tally(self) -> Tally:
        self._tally += self.core.outlet.take_tally()
        return self._tally
