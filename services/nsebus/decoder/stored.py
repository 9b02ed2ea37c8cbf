"""What a source's decoder reads back from Kafka: earlier raw records, and the state of older trade dates."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from datetime import date

from nsebus.base.errors import DataError, SetupError
from nsebus.bus.checkpoints import read_checkpoints, read_decoded
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Raw, raw_of
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.core.dead_letters import Letter, outstanding
from nsebus.decoder.resuming import SKIP_EXPIRED
from nsebus.decoder.state import DayState, SourceState


class RawHistory:
    """A source's earlier raw records and dead letters."""

    def __init__(self, bus: Bus, source: str) -> None:
        self._bus, self._source, self._at = bus, source, (bus.raw_topic(source), 0)

    def recall(self, offsets: Sequence[int]) -> list[bytes]:
        """The data of these raw records."""
        found = {raw.offset: raw.data for raw in self._among(offsets)}
        if missing := set(offsets) - found.keys():
            place = f"offset {min(missing)} of {self._at[0]}"
            raise SetupError(f"the file at {place} is needed, and has expired; {SKIP_EXPIRED}")
        return [found[offset] for offset in offsets]

    def raws(self, offsets: range) -> Iterator[Raw]:
        kept = kept_ranges(self._bus, [self._at])[self._at]
        span = range(max(offsets.start, kept.start), min(offsets.stop, kept.stop))
        for message in read_ranges(self._bus, {self._at: span}):
            with suppress(DataError, SetupError):  # it became a dead letter when its turn came
                yield raw_of(message)

    def is_published_before(self, offset: int) -> bool:
        return read_decoded(self._bus, self._source).offset >= offset

    def dead_letters(self, trade_date: date, before: int) -> Iterator[tuple[int, Letter]]:
        return outstanding(self._bus, self._source, trade_date, before)

    def _among(self, offsets: Sequence[int]) -> Iterator[Raw]:
        wanted = set(offsets)
        return (raw for raw in self.raws(range(min(wanted), max(wanted) + 1)) if raw.offset in wanted)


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


def read_day(bus: Bus, source: str, trade_date: date) -> DayState | None:
    """What shard 0 last committed of a date."""
    state = SourceState.of(read_checkpoints(bus, [source], [0])[source].get(0))
    return read_days(bus, source, state, [trade_date]).get(trade_date)


def read_days(bus: Bus, source: str, state: SourceState, dates: Collection[date]) -> dict[date, DayState]:
    """Those of the dates that shard 0 knows, given its state."""
    keys = {f"{source}|{each}": each for each in dates if state.has_dropped(each)}
    saved = read_checkpoints(bus, keys, [0]) if keys else {}
    older = {
        keys[key]: checkpoint.state for key, own in saved.items() for checkpoint in own.values() if checkpoint
    }
    known = {each: state.known(each, older) for each in dates}
    return {each: day for each, day in known.items() if day}
