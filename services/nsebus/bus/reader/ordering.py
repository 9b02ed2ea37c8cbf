"""Where each record stands on a timeline."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from itertools import repeat
from typing import Any

from confluent_kafka import Message

from nsebus.bus.reader.decoding import Row, SchemaReaders
from nsebus.bus.reader.filter import UNREADABLE
from nsebus.bus.reader.selection import EVENT, Order
from nsebus.bus.reader.sorter import Entry
from nsebus.bus.reader.stream import TopicStream
from nsebus.codec.avro import FRAME_SIZE
from nsebus.codec.rows import RowReader


class Ordering:
    """Makes one topic's messages into sortable entries.

    An entry is the time, the receipt, the source, the raw offset and the sequence number, which decide the
    order; then the place, the key and the value. A record that has no time, or cannot be read, comes first.
    """

    def __init__(self, stream: TopicStream, order: Order) -> None:
        self._is_bar, self._is_compacted = "interval" in stream.filtered_fields, stream.topic.compacted
        # A bar placed at its start would let a back-test see the future.
        received = "end" if self._is_bar else stream.time_field or "-time"
        names = ("ts_event" if order == EVENT else "-event", received, "source", "raw_offset", "sequence")
        self._readers = SchemaReaders(stream, lambda schema: RowReader(schema, names))
        self._times: dict[Hashable, int] = {}

    def entries(self, messages: list[Message], first_place: int) -> list[Entry]:
        """Of one partition's messages. `first_place` stands for its offset 0."""
        values = list(map(Message.value, messages))
        offsets: Iterable[Any] = map(Message.offset, messages)
        columns = zip(self._rows(values), offsets, map(Message.key, messages), values, strict=True)
        entries: list[Entry] = [
            (event or at or 0, at or 0, source or "", raw or 0, number or 0, first_place + offset, key, value)
            for (event, at, source, raw, number), offset, key, value in columns
        ]
        return list(map(self._in_key_order, entries)) if self._is_compacted else entries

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
            return self._readers.of(value)(value)
        except UNREADABLE:
            return (None,) * 5

    def _in_key_order(self, entry: Entry) -> Entry:
        """A key's versions and tombstones must keep their order, so none is placed before an earlier one."""
        key = entry[-2] or b""
        if self._is_bar:  # a bar's key is its source, instrument and start, and the start decides its time
            key = (key.partition(b"|")[0], key.rpartition(b"|")[2])
        at = self._times[key] = max(entry[0], self._times.get(key, 0))
        return at, at, "", 0, 0, *entry[-3:]
