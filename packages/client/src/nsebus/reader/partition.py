"""One partition's share of a read: where it is, where it stops, and which records it passes on."""

import sys
from bisect import bisect_left
from collections.abc import Iterable

from confluent_kafka import Message

from nsebus.bus.day_index import SourceDay
from nsebus.reader.current import CurrentValues
from nsebus.reader.filter import RecordFilter


class PartitionReader:
    def __init__(
        self,
        start: int,
        stop: int | None,
        backlog_end: int,
        record_filter: RecordFilter,
        current: CurrentValues | None,
        bar_ends: Iterable[tuple[int, SourceDay]] = (),
    ) -> None:
        """The backlog is what was there at the start. With `current`, it gives only each key's value.

        `bar_ends` has days, each with the offset by which its bars have their last versions.
        """
        self._bar_ends = sorted(bar_ends, reverse=True)
        self.next = start
        self.backlog_end = backlog_end
        self._filter = record_filter
        self._current = current
        self.stop_at(sys.maxsize if stop is None else stop)

    def stop_at(self, stop: int) -> None:
        self._stop = stop
        self.backlog_end = min(self.backlog_end, stop)

    @property
    def done(self) -> bool:
        return self.next >= self._stop

    @property
    def position(self) -> int:
        """The first offset that has been neither passed on nor left out."""
        earliest = next(iter(self._current.held.values()), None) if self._current else None
        return self.next if earliest is None else offset_of(earliest)

    def take(self, records: list[Message]) -> list[Message]:
        """Of consecutive records, those that can be passed on now."""
        after = offset_of(records[-1]) + 1
        # Some may have been fetched again after a rebalance.
        records = records[count_before(records, self.next) : count_before(records, self._stop)]
        if not self._current:
            return self.reach(after) + self._filter.select(records)
        backlog = count_before(records, self.backlog_end)
        self._current.hold(self._filter.select(records[:backlog], displacing=True))
        updates = self._current.updates(self._filter.select(records[backlog:]))
        return self.reach(after) + updates

    def hold(self, archived: list[Message]) -> None:
        """Records from the archive, any of which may be its key's current value."""
        if self._current:
            self._current.hold(archived)

    def reach(self, offset: int) -> list[Message]:
        """There is no further record before this offset. Gives the current values, once they are known."""
        self.next = max(self.next, min(offset, self._stop))
        if not self._current:
            return []
        if self.next < self.backlog_end:
            final = []
            while self._bar_ends and self._bar_ends[-1][0] <= self.next:
                final += self._current.release_bars(self._bar_ends.pop()[1])
            return final
        values = self._current.held
        self._current.held = {}
        return list(values.values())

    def drop_withdrawn(self) -> None:
        if self._current:
            self._current.keep_only(self._filter.select(list(self._current.held.values())))


def offset_of(message: Message) -> int:
    return message.offset() or 0


def count_before(messages: list[Message], offset: int) -> int:
    return bisect_left(messages, offset, key=offset_of)
