"""How a day's file and Kafka's newer records make the day as it stands. There is no I/O here."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

import pyarrow.compute as pc

from nsebus.bus.archive.columns import Columns
from nsebus.bus.archive.formats import Checkpoint, Footer, Offsets, SourceDay
from nsebus.bus.retractions import Retractions


class Use(Enum):
    """What a day that has a file is made of."""

    BOTH = auto()
    KAFKA = auto()
    FILE = auto()
    """Kafka has another copy of the day, but less of it."""


@dataclass(frozen=True)
class KafkaState:
    """A topic at the start of a read."""

    columns: Columns
    topic_id: str
    kept: Mapping[int, range]
    retractions: Retractions
    """All of them."""
    withdrawals: Retractions
    """Those that `retract` made. The others are of days that were decoded afresh."""

    def starts(self, checkpoint: Checkpoint, files: Mapping[SourceDay, Footer | None]) -> dict[int, int]:
        """Where to read from, to get all that these days' files lack. None is a file that has gone."""
        is_enough = all(footer and self.starts_of(day, footer) for day, footer in files.items())
        offsets = checkpoint.offsets_in(self.topic_id) if is_enough else {}
        return {n: min(max(offsets.get(n, 0), span.start), span.stop) for n, span in self.kept.items()}

    def starts_of(self, day: SourceDay, footer: Footer | None) -> dict[int, int]:
        """Where a day's records begin to be news."""
        if footer is None or (self.columns.has_versions and self.is_withdrawn(day, footer)):
            return {}  # a bar that is the same in the day's next load is not published again
        return footer.offsets_in(self.topic_id)

    def lost(self, *archived: Offsets) -> list[int]:
        """The partitions from which records have expired that lay beyond all these offsets."""
        known = [{}, *(each.offsets_in(self.topic_id) for each in archived)]
        return [n for n, span in self.kept.items() if span.start > max(each.get(n, 0) for each in known)]

    def retraction(self, day: SourceDay) -> int:
        return self.retractions.last.get(day, -1)

    def is_retracted(self, day: SourceDay, footer: Footer) -> bool:
        """Since the file was written."""
        return self.retraction(day) not in (-1, footer.retraction)

    def is_withdrawn(self, day: SourceDay, footer: Footer) -> bool:
        """As `is_retracted`, but not only so as to be decoded afresh."""
        known = footer.retraction if footer.topic_id == self.topic_id else -1
        return self.is_retracted(day, footer) and self.withdrawals.last.get(day, -1) > known

    def choose(self, day: SourceDay, footer: Footer, *, is_fewer: bool, has_lost: bool) -> Use:
        """`is_fewer` says that Kafka has fewer new records of the day than the file has rows."""
        is_same_topic, is_afresh = footer.topic_id == self.topic_id, self.is_retracted(day, footer)
        if self.is_withdrawn(day, footer):
            return Use.BOTH if is_same_topic and not self.columns.has_versions else Use.KAFKA
        if self.columns.has_versions:
            # A rebuild cannot send tombstones for bars that have expired, but it sends every bar anew.
            ends = footer.offsets_in(self.topic_id)
            has_expired = all(span.start >= ends.get(number, 0) for number, span in self.kept.items())
            is_rebuilt = is_afresh and has_expired and not (is_fewer or has_lost)
            return Use.KAFKA if is_rebuilt else Use.BOTH
        if not is_same_topic:
            return Use.FILE if is_fewer else Use.KAFKA
        return Use.FILE if is_afresh and has_lost and is_fewer else Use.BOTH

    def standing(self, day: SourceDay, footer: Footer, table: Any) -> Any:
        """A file's rows, without those that have been retracted since."""
        if self.columns.has_versions or not self.is_retracted(day, footer):
            return table
        return table.filter(pc.greater(table["raw_offset"], self.retraction(day)))


def merge(columns: Columns, older: Iterator[Any], newer: Iterator[Any]) -> Iterator[Any]:
    """Two series of tables, each in the order of a file, as one. It holds one table of each at a time."""
    older, newer = (table for table in older if len(table)), (table for table in newer if len(table))
    old, new = next(older, None), next(newer, None)
    while old is not None and new is not None:
        bound = min(columns.rank(each, len(each) - 1) for each in (old, new))
        a, b = (bisect_right(range(len(each)), bound, key=partial(columns.rank, each)) for each in (old, new))
        if a == len(old) and not columns.has_versions:  # the next of the older rows may rank the same
            b = bisect_right(range(b), (bound[0], bound[1] - 1), key=partial(columns.rank, new))
        yield columns.combine([old[:a], new[:b]])
        old = old[a:] if a < len(old) else next(older, None)
        new = new[b:] if b < len(new) else next(newer, None)
    for table, rest in ((old, older), (new, newer)):
        while table is not None:
            yield columns.combine([table]) if columns.has_versions else table
            table = next(rest, None)
