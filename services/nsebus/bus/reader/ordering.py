"""Where each record stands on a timeline."""

from collections.abc import Hashable

from confluent_kafka import Message

from nsebus.bus.reader.decoding import row_decoder
from nsebus.bus.reader.filter import UNREADABLE
from nsebus.bus.reader.selection import EVENT, Order
from nsebus.bus.reader.sorter import Entry
from nsebus.bus.reader.stream import TopicStream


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
        self._decode = row_decoder(stream, names, native=True)
        self._times: dict[Hashable, int] = {}

    def entries(self, messages: list[Message], first_place: int) -> list[Entry]:
        """Of one partition's messages. `first_place` stands for its offset 0."""
        decode, entries = self._decode, []
        for message in messages:
            value = message.value()
            try:
                event, received, source, raw_offset, sequence = decode(value or b"")
            except UNREADABLE:
                event = received = source = raw_offset = sequence = None
            at, place, key = event or received or 0, first_place + (message.offset() or 0), message.key()
            entries.append(
                (at, received or 0, source or "", raw_offset or 0, sequence or 0, place, key, value)
            )
        return list(map(self._in_key_order, entries)) if self._is_compacted else entries

    def forget(self, up_to: int) -> None:
        """Every entry up to this time has been given."""
        self._times = {key: at for key, at in self._times.items() if at > up_to}

    def _in_key_order(self, entry: Entry) -> Entry:
        """A key's versions and tombstones must keep their order, so none is placed before an earlier one."""
        key = entry[-2] or b""
        if self._is_bar:  # a bar's key is its source, instrument and start, and the start decides its time
            key = (key.partition(b"|")[0], key.rpartition(b"|")[2])
        at = self._times[key] = max(entry[0], self._times.get(key, 0))
        return at, at, "", 0, 0, *entry[-3:]
