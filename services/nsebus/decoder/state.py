"""All that the decoder remembers about a source. It follows from the raw records alone."""

from dataclasses import dataclass, field
from datetime import date

from pydantic import TypeAdapter

from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Feed
from nsebus.codec import spans
from nsebus.codec.sequences import Stream
from nsebus.codec.spans import Span
from nsebus.decoder.sessions import Sessions

DAYS_KEPT = 7


@dataclass
class Day:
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
    ended: bool = False
    """Corporate: whether its end of feed, which has no number, was published."""
    sessions: Sessions = field(default_factory=Sessions)

    def stream(self, name: str) -> Stream:
        return self.streams.get(name) or self.streams.setdefault(name, Stream())


@dataclass
class StoredFile:
    """Where a file's chunks are in the raw topic."""

    offsets: list[int]
    ts_recv: int


@dataclass
class SourceState:
    feed: Feed | None = None
    days: dict[date, Day] = field(default_factory=dict)
    """Least recently used first, so that a back-fill does not push out today."""
    dropped: list[Span] = field(default_factory=list)
    """Ordinals of the dates that are no longer in `days`."""
    masters: dict[date, StoredFile] = field(default_factory=dict)
    unfinished: dict[str, dict[int, int]] = field(default_factory=dict)
    """For each file that still lacks chunks, the raw offset of each that came."""

    def day(self, trade_date: date) -> Day:
        day = self.days.pop(trade_date, None)
        if day is None:
            self.refuse_if_dropped(trade_date)
            if len(self.days) >= DAYS_KEPT:
                self._drop_one()
        self.days[trade_date] = day = day or Day()
        return day

    def refuse_if_dropped(self, trade_date: date) -> None:
        if spans.holds(self.dropped, trade_date.toordinal()):
            raise DataError(
                Reason.STALE_DATE,
                f"this source no longer remembers which messages of {trade_date} it has published; "
                "load that day under another name with --source",
            )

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

    def _drop_one(self) -> None:
        newest = max(self.days)  # it may be the live day, quiet while older ones are loaded
        oldest_used = next(day for day in self.days if day != newest)
        del self.days[oldest_used]
        spans.add(self.dropped, oldest_used.toordinal())


_ADAPTER = TypeAdapter(SourceState)
