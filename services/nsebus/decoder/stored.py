"""What a source's decoder reads back from Kafka: earlier raw records, and the state of older trade dates."""

from collections.abc import Iterator, Sequence
from datetime import date

from nsebus.base.errors import SetupError
from nsebus.bus.checkpoints import read_checkpoints
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.decoder.resuming import SKIP_EXPIRED


def recall(bus: Bus, source: str, offsets: Sequence[int]) -> list[bytes]:
    """The data of these raw records."""
    at, wanted, span = (bus.raw_topic(source), 0), set(offsets), range(min(offsets), max(offsets) + 1)
    if span.start < kept_ranges(bus, [at])[at].start:
        raise SetupError(
            f"the file at offset {span.start} of {at[0]} is needed, and has expired; {SKIP_EXPIRED}"
        )
    found = {m.offset(): m.value() for m in read_ranges(bus, {at: span}) if m.offset() in wanted}
    return [found[offset] or b"" for offset in offsets]


class StoredDays:
    """The trade dates that have left a source's checkpoint. Each has a record of its own beside it."""

    def __init__(self, bus: Bus, source: str, shard: int) -> None:
        self._bus, self._source, self._shard = bus, source, shard
        self._unwritten: dict[date, bytes] = {}
        self._committing: dict[date, bytes] = {}

    def __setitem__(self, trade_date: date, state: bytes) -> None:
        self._unwritten[trade_date] = state

    def get(self, trade_date: date) -> bytes | None:
        if state := self._unwritten.get(trade_date) or self._committing.get(trade_date):
            return state
        key = self._key(trade_date)
        saved = read_checkpoints(self._bus, [key], [self._shard])[key].get(self._shard)
        return saved.state if saved else None

    def take_unwritten(self) -> Iterator[tuple[str, bytes]]:
        """Keys and states, for a transaction that begins after the last one has committed."""
        self._committing, self._unwritten = self._unwritten, {}
        return ((self._key(trade_date), state) for trade_date, state in self._committing.items())

    def _key(self, trade_date: date) -> str:
        return f"{self._source}|{trade_date}"
