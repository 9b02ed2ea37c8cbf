"""What the decoder remembers for `ingest`: what became of each load, and what its files held."""

import zlib
from dataclasses import dataclass, field
from datetime import date

from nsebus.base.errors import DataError, Reason
from nsebus.bus.raw import ingest_of
from nsebus.codec import spans
from nsebus.codec.spans import Span

_INGESTS_KEPT = 16
_FILES_KEPT = 2000  # a day has 375 files of each kind, or a few more


@dataclass
class IngestCounts:
    """Of one load's messages or files. Every decoder counts them all, whichever shard publishes them."""

    total: int = 0
    repeated: int = 0
    conflicting: int = 0

    @property
    def new(self) -> int:
        return self.total - self.repeated - self.conflicting


def counts_of(ingests: dict[str, IngestCounts], origin: str) -> IngestCounts | None:
    """The counts to add to, among those of the latest loads. None for a receiver."""
    ingest = ingest_of(origin)
    if ingest is None:
        return None
    ingests[ingest] = counts = ingests.pop(ingest, None) or IngestCounts()
    if len(ingests) > _INGESTS_KEPT:
        del ingests[next(iter(ingests))]
    return counts


@dataclass
class FileContents:
    """Fingerprints of one kind of a day's numbered files, as they were published."""

    numbers: list[Span] = field(default_factory=list)
    fingerprints: list[int] = field(default_factory=list)
    """A file that grew has several."""

    def add(self, number: int, data: bytes) -> None:
        if len(self.fingerprints) < _FILES_KEPT:
            spans.add(self.numbers, number)
            self.fingerprints.append(_fingerprint(number, data))

    def differs(self, number: int, data: bytes) -> bool:
        return spans.holds(self.numbers, number) and _fingerprint(number, data) not in self.fingerprints


def _fingerprint(number: int, data: bytes) -> int:
    return zlib.crc32(data, number)


def conflict(what: str, source: str, trade_date: date) -> DataError:
    return DataError(
        Reason.CONFLICT,
        f"{what}; to replace the day, run nsebus retract {source} --date {trade_date} --yes, "
        "and then load all of it from the right input",
    )
