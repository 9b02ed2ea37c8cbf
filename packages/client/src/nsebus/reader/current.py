"""Each key's current value in one partition, for a reader that asks for the latest."""

from collections.abc import Iterable

from confluent_kafka import Message

from nsebus.base.clock import DAY, to_date
from nsebus.bus.day_index import SourceDay
from nsebus.reader.decoding import Row, row_decoder
from nsebus.reader.filter import UNREADABLE
from nsebus.reader.stream import TopicStream

_AGE = ("trade_date", "ts_event", "sequence", "late")


class CurrentValues:
    """On a compacted topic a key's value is its last record. On any other it is the newest by trade date
    and exchange's time, since an older day may be loaded later."""

    def __init__(self, stream: TopicStream, deletes_from: int | None) -> None:
        """Tombstones from the offset `deletes_from` on are held too: a resuming reader has missed them."""
        self.held: dict[bytes | int | None, Message] = {}
        """In the order of their offsets."""
        self._is_compacted = stream.topic.compacted
        self._deletes_from = deletes_from
        self._read_age = row_decoder(stream, () if self._is_compacted else _AGE, native=True)
        self._newest: dict[bytes | None, tuple[int, int, int]] = {}

    def hold(self, messages: Iterable[Message]) -> None:
        for message in messages:
            key: bytes | int | None = message.key()
            value = message.value()
            if value is None:
                self.held.pop(key, None)
                if self._deletes_from is None or (message.offset() or 0) < self._deletes_from:
                    continue
            elif (is_newest := self._is_newest(message.key(), value)) is None:
                key = message.offset()  # a stray record displaces nothing
            elif not is_newest:
                continue
            self.held.pop(key, None)
            self.held[key] = message

    def release_bars(self, day: SourceDay) -> list[Message]:
        """Of a day that has no more versions, so that a long range holds only one day's."""
        start = f"{day.source}|".encode()
        date = f"|{to_date(day.trade_date)}T".encode()
        keys = [key for key in self.held if isinstance(key, bytes) and key.startswith(start) and date in key]
        return list(map(self.held.pop, keys))

    def updates(self, messages: list[Message]) -> list[Message]:
        """Without the records that are older than their key's current value."""
        if self._is_compacted:
            return messages
        return [each for each in messages if self._is_newest(each.key(), each.value() or b"") is not False]

    def keep_only(self, messages: Iterable[Message]) -> None:
        """After a retraction, any key's newest record may be one that was withdrawn."""
        self.held = {}
        self._newest = {}
        self.hold(messages)

    def _is_newest(self, key: bytes | None, value: bytes) -> bool | None:
        """None if the record cannot be read."""
        try:
            age = self._read_age(value)
        except UNREADABLE:
            return None
        return self._is_compacted or self._supersedes(key, age)

    def _supersedes(self, key: bytes | None, age: Row) -> bool:
        day, event, sequence, is_late = age
        held_day, held_event, held_sequence = self._newest.get(key, (day, 0, 0))
        if event is None or event >= (day + 1) * DAY:  # no stamp, or a wild one that would pin the key
            event = held_event if day == held_day else 0
        rank = (day, event, sequence or 0)
        if rank < (held_day, held_event, held_sequence if is_late else 0):
            return False
        self._newest[key] = rank
        return True
