"""Kafka's messages as the gateway's records, and those as JSON."""

from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from sys import intern
from typing import Any
from urllib.parse import quote
from zlib import crc32

from confluent_kafka import Message

from nsebus.avro.rows import Planner, RowReader, field_names
from nsebus.avro.schema import Schema
from nsebus.base.clock import start_of, to_days
from nsebus.client import topics
from nsebus.client.decoding import record_decoder
from nsebus.codec import json_lines
from nsebus.codec._json_lines import JsonReader
from nsebus.gateway.bars import split_key
from nsebus.gateway.records import Record
from nsebus.reader.decoding import decoder, readable, row_decoder
from nsebus.reader.filter import facts_reader
from nsebus.reader.stream import TopicStream

Fields = dict[str, Any]
_CACHED_TEXTS = 8192
"""Several batches from Kafka, so that a record's JSON is written once however many clients get it."""


def encode(value: object) -> str:
    """Spells values as `tail --json` does, several times faster."""
    return json_lines.encode(value).decode()


def announcement_key(fields: Fields) -> str:
    """It sorts by when the company spoke, whatever the order in which the days were loaded."""
    day = fields.get("announced_on") or fields["trade_date"]
    moment = fields.get("ts_event") or start_of(day)
    text = crc32(f"{fields['symbol']}{fields['subject']}{fields['details']}".encode())
    received = f"{to_days(fields['trade_date']):07}|{fields['sequence'] or 0:012}|{fields['raw_offset']:019}"
    return f"{moment.isoformat(timespec='microseconds')}|{received}|{fields['source']}|{text:08x}"


class Codec:
    """Of one topic."""

    def __init__(self, stream: TopicStream) -> None:
        self.names = stream.fields
        self._stream = stream
        self._is_announcements = stream.topic.name == topics.CORPORATE_ANNOUNCEMENT
        self._read_facts = facts_reader(stream)
        self._read_fields: Callable[[bytes], Any] = decoder(stream, _served_fields)
        others = [name for name in stream.fields if name != "description"]
        self._read_whole = row_decoder(stream, ["description", *others], native=True)
        self._read_text: Callable[[bytes], Any] = decoder(stream, self._json_reader)
        self.text = lru_cache(_CACHED_TEXTS)(self._text)

    def records(self, messages: Iterable[Message]) -> list[Record]:
        """Without strays."""
        if self._is_announcements:
            return list(readable(self._announcement, messages))
        return list(readable(self._keyed if self._stream.topic.compacted else self._plain, messages))

    def fields(self, value: bytes | None) -> Fields:
        return self.served(self._read_fields(value or b""))

    @cached_property
    def typed(self) -> Callable[[bytes], Any]:
        """Gives the client's record."""
        return record_decoder(self._stream)

    def served(self, row: Fields) -> Fields:
        fields = {"topic": self._stream.name, **row}
        if self._is_announcements and row.get("attachment"):
            place = f"{row['source']}/{row['trade_date']}/{row['sequence'] or 0}"
            fields["attachment_url"] = f"/v1/attachments/{place}/{quote(row['attachment'], safe='')}"
        return fields

    def deletion(self, record: Record) -> Fields:
        stream = self._stream
        event = {"event": "delete", "topic": stream.name, "key": record.key, "source": record.source}
        if stream.name_field:
            event[stream.name_field] = getattr(record, stream.name_field)
        if stream.topic.schema_name == "bar":
            event["start"] = split_key(record.key)[2]
        return event

    def _text(self, value: bytes | None) -> str:
        usual = None if self._is_announcements else self._read_text(value or b"")
        return usual or encode(self.fields(value))

    def _json_reader(self, schema: Schema) -> Any:
        plan = Planner(native=False).record(schema, field_names(schema))
        return JsonReader(plan, b'"topic":' + json_lines.encode(self._stream.name))

    def _plain(self, message: Message, key: str = "") -> Record:
        instrument, symbol, source, day, _, _, raw_offset = self._read_facts(message)
        place = (message.partition() or 0, message.offset() or 0)
        return Record(key, message.value(), instrument, symbol, source, day, raw_offset or 0, None, *place)

    def _announcement(self, message: Message) -> Record:
        return self._plain(message, announcement_key(self._read_fields(message.value() or b"")))

    def _keyed(self, message: Message) -> Record:
        key = (message.key() or b"").decode(errors="replace")
        value = message.value()
        place = (message.partition() or 0, message.offset() or 0)
        if value is None:
            return self._tombstone(key)._replace(partition=place[0], offset=place[1])
        instrument, symbol, source, day, *_ = self._read_facts(message)
        description = self._read_whole(value)[0]  # a damaged record must displace nothing
        symbol = symbol and intern(symbol)
        return Record(key, value, instrument, symbol, intern(source), day, 0, description, *place)

    def _tombstone(self, key: str) -> Record:
        """With the names that its key has."""
        first, _, rest = key.partition("|")
        if self._stream.name_field == "symbol":
            return Record(key, None, symbol=first)
        return Record(key, None, rest.partition("|")[0], source=first)


def _served_fields(schema: Schema) -> RowReader:
    """Every field that the writer had, except NSE's own bytes, which a dead letter holds."""
    hidden = {each["name"] for each in schema["fields"] if each["type"] in ("bytes", ["null", "bytes"])}
    return RowReader(schema, [n for n in field_names(schema) if n not in hidden], False, row_class=dict)
