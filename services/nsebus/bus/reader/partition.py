"""One partition's share of a read: where it is, where it stops, and which records it passes on."""

import sys
from collections.abc import Callable

from confluent_kafka import Message


class PartitionReader:
    def __init__(
        self, start: int, stop: int | None, latest_before: int, wanted: Callable[[Message], bool] | None
    ) -> None:
        """Of the records before the offset `latest_before`, only each key's last is passed on."""
        self.next = start
        self.may_face_marker = False
        self._wanted = wanted
        self._held: dict[bytes | None, Message] = {}
        self._latest_before = latest_before
        self.stop_at(sys.maxsize if stop is None else stop)

    def stop_at(self, stop: int) -> None:
        self._stop = stop
        self._latest_before = min(self._latest_before, stop)
        self.done = self.next >= stop

    @property
    def position(self) -> int:
        """The first offset that has been neither passed on nor left out."""
        earliest = next(iter(self._held.values()), None)
        return self.next if earliest is None else earliest.offset() or 0

    def take(self, message: Message, selected: list[Message]) -> None:
        """Takes a record, or the event that marks the partition's present end."""
        offset, is_record = message.offset() or 0, message.error() is None
        if offset < self.next:  # fetched again after a rebalance
            return
        if is_record and offset < self._latest_before:
            self._hold(message)
        self.next = min(offset + is_record, self._stop)
        if self._held and self.next >= self._latest_before:
            selected += self._held.values()
            self._held = {}
        in_range = is_record and self._latest_before <= offset < self._stop
        if in_range and (self._wanted is None or message.value() is None or self._wanted(message)):
            selected.append(message)
        self.done = self.next >= self._stop
        self.may_face_marker = is_record and not self.done and not self._held

    def pass_markers(self, offset: int) -> None:
        """There is no record to read between the last one taken and this offset."""
        self.next = max(self.next, min(offset, self._stop))

    def _hold(self, message: Message) -> None:
        if message.value() is None:
            self._held.pop(message.key(), None)
        elif self._wanted is None or self._wanted(message):
            self._held.pop(message.key(), None)  # so that what is held stays in the order of its offsets
            self._held[message.key()] = message
