"""Where each record stands on a timeline."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from itertools import repeat
from struct import Struct
from typing import Any, cast

from confluent_kafka import Message

from nsebus.avro.framing import FRAME_SIZE
from nsebus.avro.rows import RowReader
from nsebus.bus.reading import Partition
from nsebus.reader.decoding import Row, readers_of
from nsebus.reader.filter import UNREADABLE
from nsebus.reader.selection import EVENT, Order
from nsebus.reader.sorter import PLACE, Entry
from nsebus.reader.stream import TopicStream

_HEAD = Struct(">qq64sqqHqI??")
"""The time, the receipt, the source, the raw offset and the sequence number, which decide the order. Then the
place, the key's size, and whether there are a key and a value. The key and the value follow it."""
_TAIL = Struct(f">{PLACE.start}xHqI??")
place_of = Struct(">Hq").unpack


class Ordering:
    """Makes one topic's messages into entries. One that has no time, or cannot be read, comes first."""

    def __init__(self, stream: TopicStream, order: Order) -> None:
        self._is_bar = "interval" in stream.filtered_fields
        self._is_compacted = stream.topic.compacted
        # A bar placed at its start would let a back-test see the future.
        received = "end" if self._is_bar else stream.time_field or "-time"
        names = ("ts_event" if order == EVENT else "-event", received, "source", "raw_offset", "sequence")
        self._readers = readers_of(stream, lambda schema: RowReader(schema, names))
        self._times: dict[Hashable, int] = {}

    def entries(self, messages: list[Message], partition: int) -> list[Entry]:
        """Of one partition's messages. `partition` is the number that stands for it."""
        values = list(map(Message.value, messages))
        keys = list(map(Message.key, messages))
        rows = self._rows(values)
        if self._is_compacted:
            rows = list(map(self._in_key_order, rows, keys))
        head = _HEAD.pack
        columns = zip(rows, map(Message.offset, messages), keys, values, strict=True)
        return [
            head(
                max(event or at or 0, 0), at or 0, (source or "").encode(), raw or 0, number or 0,
                partition, offset, len(key or b""), key is not None, value is not None,
            ) + (key or b"") + (value or b"")
            for (event, at, source, raw, number), offset, key, value in columns
        ]  # fmt: skip

    def forget(self, up_to: int) -> None:
        """Every entry up to this time has been given."""
        self._times = {key: at for key, at in self._times.items() if at > up_to}

    def _rows(self, values: list[Any]) -> list[Row]:
        with suppress(*UNREADABLE):  # nearly always they share a schema, and none is a tombstone or a stray
            if all(values) and all(map(bytes.startswith, values, repeat(values[0][:FRAME_SIZE]))):
                return list(map(self._readers.of(values[0]), values))
        return [self._row(value or b"") for value in values]

    def _row(self, value: bytes) -> Row:
        try:
            return cast(Row, self._readers.read(value))
        except UNREADABLE:
            return (None,) * 5

    def _in_key_order(self, row: Row, key: bytes | None) -> Row:
        """A key's versions and tombstones must keep their order, so none is placed before an earlier one."""
        name: Hashable = key
        if self._is_bar and key:  # that is its source, instrument and start, and the start decides its time
            name = (key.partition(b"|")[0], key.rpartition(b"|")[2])
        at = self._times[name] = max(row[0] or row[1] or 0, self._times.get(name, 0))
        return at, at, None, None, None


def time_of(entry: Entry) -> int:
    return int.from_bytes(entry[:8])


def messages_of(entries: Sequence[Entry], partitions: Sequence[Partition]) -> list[Message]:
    start = _HEAD.size
    return [
        Message(
            partitions[number][0],
            partitions[number][1],
            offset,
            entry[start : start + size] if has_key else None,
            entry[start + size :] if has_value else None,
        )
        for entry, (number, offset, size, has_key, has_value) in zip(
            entries, map(_TAIL.unpack_from, entries), strict=True
        )
    ]
