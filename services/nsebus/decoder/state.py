"""All that the decoder remembers about a source. It follows from the raw records alone."""

from dataclasses import dataclass, field, replace
from datetime import date
from typing import Protocol

from pydantic import TypeAdapter

from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Feed
from nsebus.bus.checkpoints import Checkpoint
from nsebus.codec import spans
from nsebus.codec.conflicts import Comparison
from nsebus.codec.sequences import Stream
from nsebus.codec.spans import Span
from nsebus.decoder.ingests import FileContents, IngestCounts
from nsebus.decoder.sessions import Sessions

DAYS_KEPT = 7
"""In the checkpoint. The others are stored beside it, and read back when their date comes again."""


@dataclass
class DayState:
    """Which of a source's messages and files have been seen on one trade date."""

    streams: dict[str, Stream] = field(default_factory=dict)
    received: dict[int, int] = field(default_factory=dict)
    """FO: messages of each code since that code's last count."""
    files: list[str] = field(default_factory=list)
    """Fingerprints of the files that have no number."""
    cut_files: dict[str, int] = field(default_factory=dict)
    """Snapshot: how many records were published from a file that was cut short."""
    empty_files: dict[str, list[Span]] = field(default_factory=dict)
    """Snapshot: by kind, the numbers of which only an empty copy has come."""
    recent_files: dict[str, tuple[int, int]] = field(default_factory=dict)
    """The length and CRC of the latest files by name, by which to know one that comes again with more."""
    contents: dict[str, FileContents] = field(default_factory=dict)
    """Snapshot: by kind, what the numbered files held."""
    last_stamp: int = 0
    """Stock Wise: a file with a known name is a conflict unless all its stamps are later than this."""
    file_times: list[int] = field(default_factory=list)
    """Stock Wise: the times in its files' names, in order, as seconds since midnight."""
    comparisons: dict[str, Comparison] = field(default_factory=dict)
    """By stream and origin, for the latest captures that `ingest` brought."""
    ended: bool = False
    """Corporate: whether its end of feed, which has no number, was published."""
    sessions: Sessions = field(default_factory=Sessions)

    first_raw_offset: int | None = None
    """Of its first raw record. None for a day that version 1 began."""
    last_raw_offset: int = 0

    def dump(self) -> bytes:
        return _DAY_ADAPTER.dump_json(self)

    def stream(self, name: str) -> Stream:
        return self.streams.get(name) or self.streams.setdefault(name, Stream())


@dataclass
class StoredFile:
    """Where a file's chunks are in the raw topic."""

    offsets: list[int]
    ts_recv: int


class OlderDays(Protocol):
    """Where a date's state is kept once it has left the checkpoint. A dict will do."""

    def __setitem__(self, trade_date: date, state: bytes, /) -> None: ...

    def get(self, trade_date: date, /) -> bytes | None: ...


@dataclass
class SourceState:
    """What a checkpoint holds."""

    feed: Feed | None = None
    days: dict[date, DayState] = field(default_factory=dict)
    """Least recently used first, so that a back-fill does not push out today."""
    dropped: list[Span] = field(default_factory=list)
    """Ordinals of the dates that are no longer in `days`. Version 1 did not store those."""
    masters: dict[date, StoredFile] = field(default_factory=dict)
    unfinished: dict[str, dict[int, int]] = field(default_factory=dict)
    """For each file that still lacks chunks, the raw offset of each that came."""
    ingests: dict[str, IngestCounts] = field(default_factory=dict)
    """What became of the latest loads, for `ingest --wait` to read."""

    def day(self, trade_date: date, older: OlderDays, raw_offset: int) -> DayState:
        """The date's state, for the raw record at this offset."""
        day = self.days.pop(trade_date, None)
        if day is None:
            day = self.known(trade_date, older)
            if day is None and self.has_dropped(trade_date):
                raise DataError(
                    Reason.STALE_DATE,
                    f"this source no longer remembers which messages of {trade_date} it has published; "
                    f"run nsebus repair on it with --date {trade_date}",
                )
            day = day or DayState(first_raw_offset=raw_offset)
            self._undrop(trade_date)
            if len(self.days) >= DAYS_KEPT:
                self._drop_one(older)
        self.days[trade_date], day.last_raw_offset = day, max(raw_offset, day.last_raw_offset)
        return day

    def known(self, trade_date: date, older: OlderDays) -> DayState | None:
        """None for a date that has had no data, or whose state is gone."""
        stored = self.has_dropped(trade_date) and older.get(trade_date)
        return _DAY_ADAPTER.validate_json(stored) if stored else self.days.get(trade_date)

    def knows(self, trade_date: date) -> bool:
        return trade_date in self.days or self.has_dropped(trade_date)

    def restore(self, trade_date: date, dumped: str, older: OlderDays, raw_offset: int) -> None:
        """Takes a date's state from another cluster, unless it has its own."""
        if not self.knows(trade_date):
            day = _DAY_ADAPTER.validate_json(dumped)
            self.day(trade_date, older, raw_offset)
            self.days[trade_date] = replace(day, first_raw_offset=raw_offset, last_raw_offset=raw_offset)

    def has_dropped(self, trade_date: date) -> bool:
        return spans.holds(self.dropped, trade_date.toordinal())

    def withdraw(self, trade_date: date) -> None:
        """Forgets all of the date, so that it can be loaded afresh."""
        self.days.pop(trade_date, None)
        self._undrop(trade_date)
        self.masters.pop(trade_date, None)
        self.unfinished = {key: at for key, at in self.unfinished.items() if f"|{trade_date}|" not in key}

    def forget_raw_topic(self) -> None:
        """Lets go of every raw record, since the topic was deleted."""
        self.masters, self.unfinished = {}, {}

    def forget_before(self, offset: int) -> None:
        """Lets go of raw records that have expired."""
        self.masters = {day: file for day, file in self.masters.items() if min(file.offsets) >= offset}
        self.unfinished = {key: at for key, at in self.unfinished.items() if min(at.values()) >= offset}

    def offsets_in_use(self) -> set[int]:
        chunks = [
            *(file.offsets for file in self.masters.values()),
            *map(dict.values, self.unfinished.values()),
        ]
        return {offset for offsets in chunks for offset in offsets}

    def dump(self) -> bytes:
        return _ADAPTER.dump_json(self)

    @staticmethod
    def load(dumped: bytes) -> "SourceState":
        return _ADAPTER.validate_json(dumped)

    @staticmethod
    def of(checkpoint: Checkpoint | None) -> "SourceState":
        """For an onlooker. It is empty where there is no checkpoint, or the state was lost."""
        return SourceState.load(checkpoint.state) if checkpoint and checkpoint.state else SourceState()

    def _undrop(self, trade_date: date) -> None:
        if self.has_dropped(trade_date):
            spans.remove(self.dropped, trade_date.toordinal())

    def _drop_one(self, older: OlderDays) -> None:
        newest = max(self.days)  # it may be the live day, quiet while older ones are loaded
        oldest_used = next(day for day in self.days if day != newest)
        older[oldest_used] = self.days.pop(oldest_used).dump()
        spans.add(self.dropped, oldest_used.toordinal())


_ADAPTER, _DAY_ADAPTER = TypeAdapter(SourceState), TypeAdapter(DayState)
