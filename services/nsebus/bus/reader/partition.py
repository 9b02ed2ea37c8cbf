"""One partition's share of a read: where it is, where it stops, and which records it passes on."""

import sys
from bisect import bisect_left

from confluent_kafka import Message

from nsebus.bus.reader.current import CurrentValues
from nsebus.bus.reader.filter import RecordFilter


class PartitionReader:
    def __init__(
        self,
        start: int,
        stop: int | None,
        backlog_end: int,
        record_filter: RecordFilter,
        current: CurrentValues | None,
    ) -> None:
        """The backlog is what was there at the start. With `current`, it gives only each key's value."""
        self.next = start
        self.backlog_end = backlog_end
        self._filter, self._current = record_filter, current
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
        wanted = self._filter.select(
            records[count_before(records, self.next) : count_before(records, self._stop)]
        )
        if self._current:
            backlog = count_before(wanted, self.backlog_end)
            self._current.hold(wanted[:backlog])
            wanted = self._current.updates(wanted[backlog:])
        return self.reach(after) + wanted

    def reach(self, offset: int) -> list[Message]:
        """There is no further record before this offset. Gives the current values, once they are known."""
        self.next = max(self.next, min(offset, self._stop))
        if not self._current or self.next < self.backlog_end:
            return []
        values, self._current.held = self._current.held, {}
        return list(values.values())

    def drop_withdrawn(self) -> None:
        if self._current:
            self._current.keep_only(self._filter.select(list(self._current.held.values())))


def offset_of(message: Message) -> int:
    return message.offset() or 0


def count_before(messages: list[Message], offset: int) -> int:
    return bisect_left(messages, offset, key=offset_of)
