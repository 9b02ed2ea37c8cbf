"""Kafka messages as records, for commands. A stray record is passed over, counted and named."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from confluent_kafka import Message

from nsebus.avro.rows import RowReader, field_names
from nsebus.base.clock import to_datetime
from nsebus.bus.raw import raw_of
from nsebus.reader.decoding import Row, decoder, readable, row_decoder
from nsebus.reader.plan import ReadPlan
from nsebus.reader.stream import TopicStream
from nsebus.reader.timeline import open_cursor

Advance = Callable[[int, int], None]
"""Is told how many offsets have been passed, and of how many."""

RAW_FIELDS = ("offset", "feed", "trade_date", "ts_recv", "origin", "file", "size", "data")


def selected(
    plans: ReadPlan | Sequence[ReadPlan], advance: Advance = lambda _done, _total: None
) -> Iterator[Message]:
    """Without tombstones."""
    with open_cursor(plans) as cursor:
        for batch in cursor.batches():
            yield from (message for message in batch if message.value() is not None)
            advance(*cursor.progress)


def rows(plan: ReadPlan, names: Sequence[str], *, native: bool = False) -> Iterator[Row]:
    """The named fields of each selected record."""
    return readable(row_reader(plan.stream, names, native=native), selected(plan))


def row_reader(
    stream: TopicStream, names: Sequence[str], *, native: bool = False
) -> Callable[[Message], Row]:
    decode = row_decoder(stream, names, native=native)
    return lambda message: decode(message.value() or b"")


def record_reader(stream: TopicStream) -> Callable[[Message], dict[str, Any]]:
    """Gives every field that the writer had, even one that this release does not know."""
    decode: Callable[[bytes], Any] = decoder(
        stream, lambda schema: RowReader(schema, field_names(schema), False, row_class=dict)
    )
    return (lambda message: decode(message.value() or b"")) if stream.schema else _raw_record


def named_record_reader(streams: Iterable[TopicStream]) -> Callable[[Message], dict[str, Any]]:
    """As `record_reader`, for any of these topics, with the topic's name as the first field."""
    readers = {stream.name: record_reader(stream) for stream in streams}
    return lambda message: {"topic": message.topic()} | readers[message.topic() or ""](message)


def _raw_record(message: Message) -> dict[str, Any]:
    receipt, data, offset = raw_of(message)
    received = to_datetime(receipt.ts_recv)
    file = receipt.chunk and receipt.chunk.name
    values = (offset, receipt.feed, receipt.trade_date, received, receipt.origin, file, len(data), data)
    return dict(zip(RAW_FIELDS, values, strict=True))
