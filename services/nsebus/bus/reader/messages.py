"""Kafka messages as records, for commands. One that cannot be read is named by its place."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from confluent_kafka import Message

from nsebus.base.clock import to_datetime
from nsebus.base.errors import DataError, SetupError
from nsebus.bus.raw import raw_of
from nsebus.bus.reader.cursor import Cursor
from nsebus.bus.reader.decoding import Row, decoder, row_decoder
from nsebus.bus.reader.plan import ReadPlan
from nsebus.bus.reader.stream import TopicStream
from nsebus.codec.rows import RowReader, field_names

T = TypeVar("T")
Advance = Callable[[int, int], None]
"""Is told how many offsets have been passed, and of how many."""

RAW_FIELDS = ("offset", "feed", "trade_date", "ts_recv", "origin", "file", "size", "data")


def selected(plan: ReadPlan, advance: Advance = lambda _done, _total: None) -> Iterator[Message]:
    """Without tombstones."""
    with Cursor(plan) as cursor:
        for batch in cursor.batches():
            yield from (message for message in batch if message.value() is not None)
            advance(*cursor.progress)


def row_reader(
    stream: TopicStream, names: Sequence[str], *, native: bool = False
) -> Callable[[Message], Row]:
    decode = row_decoder(stream, names, native=native)
    return _placing_errors(lambda message: decode(message.value() or b""))


def record_reader(stream: TopicStream) -> Callable[[Message], dict[str, Any]]:
    """Gives every field that the writer had, even one that this release does not know."""
    decode: Callable[[bytes], Any] = decoder(
        stream, lambda schema: RowReader(schema, field_names(schema), False, row_class=dict)
    )
    return _placing_errors((lambda message: decode(message.value() or b"")) if stream.schema else _raw_record)


def _raw_record(message: Message) -> dict[str, Any]:
    (feed, day, ts_recv, origin, chunk, *_), data, offset = raw_of(message)
    values = (offset, feed, day, to_datetime(ts_recv), origin, chunk and chunk.name, len(data), data)
    return dict(zip(RAW_FIELDS, values, strict=True))


def _placing_errors(read: Callable[[Message], T]) -> Callable[[Message], T]:
    def placing(message: Message) -> T:
        try:
            return read(message)
        except DataError as error:
            raise SetupError(
                f"offset {message.offset()} of {message.topic()}, partition {message.partition()}, "
                f"cannot be read ({error}); select the offsets around it"
            ) from None

    return placing
