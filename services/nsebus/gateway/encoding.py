"""Kafka's messages as the gateway's records, and those as JSON."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from sys import intern
from typing import Any

from confluent_kafka import Message
from pydantic_core import to_json

from nsebus.bus.reader.decoding import STRAY, decoder
from nsebus.bus.reader.filter import facts_reader
from nsebus.bus.reader.messages import readable
from nsebus.bus.reader.stream import TopicStream
from nsebus.codec.rows import RowReader, field_names
from nsebus.codec.schema import Schema
from nsebus.gateway.records import Record

Fields = dict[str, Any]
_CACHED_FRAMES = 4096
"""More than a batch from Kafka, so that a record is encoded once however many sockets get it."""


def encode(value: object) -> bytes:
    """Spells values as `tail --json` does, several times faster."""
    return to_json(value, inf_nan_mode="null")


class Codec:
    """Of one topic."""

    def __init__(self, stream: TopicStream) -> None:
        self._stream = stream
        self._read_facts = facts_reader(stream)
        self._read_fields: Callable[[bytes], Any] = decoder(stream, _served_fields)
        self.frame = lru_cache(_CACHED_FRAMES)(self._frame)

    def records(self, messages: Iterable[Message]) -> list[Record]:
        """Without strays. On a topic that is not compacted a record's key is its offset, padded to sort."""
        is_compacted = self._stream.topic.compacted
        return list(readable(self._keyed if is_compacted else self._numbered, messages))

    def fields(self, value: bytes | None) -> Fields:
        return {"topic": self._stream.name, **self._read_fields(value or b"")}

    def prepare(self, values: Iterable[bytes]) -> None:
        """Fills the cache of frames. Encoding between one socket's write and the next is far slower."""
        with suppress(*STRAY):  # the socket that meets it counts it
            for value in values:
                self.frame(value)

    def _frame(self, value: bytes) -> str:
        return encode(self.fields(value)).decode()

    def _keyed(self, message: Message) -> Record:
        key, value = (message.key() or b"").decode(errors="replace"), message.value()
        if value is None:
            return Record(key, None)
        instrument, symbol, source, day, *_ = self._read_facts(message)
        description = self._read_fields(value).get("description")  # a damaged record must displace nothing
        return Record(key, value, instrument, symbol and intern(symbol), intern(source), day, 0, description)

    def _numbered(self, message: Message) -> Record:
        instrument, symbol, source, day, _, _, raw_offset = self._read_facts(message)
        key = f"{message.offset():019}"
        return Record(key, message.value(), instrument, symbol, source, day, raw_offset or 0)


def _served_fields(schema: Schema) -> RowReader:
    """Every field that the writer had, except NSE's own bytes, which a dead letter holds."""
    hidden = {each["name"] for each in schema["fields"] if each["type"] in ("bytes", ["null", "bytes"])}
    return RowReader(schema, [n for n in field_names(schema) if n not in hidden], False, row_class=dict)
