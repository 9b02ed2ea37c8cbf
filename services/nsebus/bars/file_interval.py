"""Learns the time between a Snapshot source's files, where no setting or folder gives it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

from nsebus.base.clock import SECOND
from nsebus.derived.rows import restored_rows
from nsebus.feeds.snapshot import INTERVAL_BY_FOLDER

_INTERVALS = sorted(set(INTERVAL_BY_FOLDER.values()))
_JITTER_SECONDS = 10
_FILES_JUDGED = 4


@dataclass
class FirstFiles:
    """A day's first files, kept so that their bars can be made again when the interval shows."""

    stamps: dict[str, list[tuple[int, int]]] = field(default_factory=dict)
    """By topic, each file's number and its newest stamp."""
    rows: list[tuple[str, list[Any]]] = field(default_factory=list)
    """All that was applied, with its topic."""
    published: set[tuple[str, str]] = field(default_factory=set)
    """The table and key of each bar that was made of them."""

    def note_stamps(self, topic: str, quotes: list[Any]) -> None:
        files = dict(self.stamps.get(topic, ()))
        for quote in quotes:
            if quote.sequence and quote.ts_event:
                files[quote.sequence] = max(quote.ts_event, files.get(quote.sequence, 0))
        self.stamps[topic] = sorted(files.items())

    @property
    def interval(self) -> int | None:
        """In seconds. A pause makes two files further apart, and never nearer, so the shortest holds."""
        shortest = min(self._spacings(), default=0)
        return next((each for each in _INTERVALS if abs(shortest - each) <= _JITTER_SECONDS), None)

    @property
    def are_enough(self) -> bool:
        has_many = any(len(files) >= _FILES_JUDGED for files in self.stamps.values())
        return has_many or self.interval == _INTERVALS[0]

    def save(self) -> Any:
        return self.stamps, self.rows, sorted(self.published)

    @classmethod
    def restore(cls, saved: Any, row_classes: Mapping[str, Any]) -> Self:
        stamps, rows, published = saved
        made = [(topic, restored_rows(row_classes[topic], own)) for topic, own in rows]
        return cls(stamps, made, {(table, key) for table, key in published})

    def _spacings(self) -> Iterator[int]:
        """Only files with consecutive numbers count, so that missing ones lengthen nothing."""
        for files in self.stamps.values():
            for (number, stamp), (next_number, next_stamp) in pairwise(files):
                if next_number == number + 1 and next_stamp != stamp:
                    yield (next_stamp - stamp) // SECOND
