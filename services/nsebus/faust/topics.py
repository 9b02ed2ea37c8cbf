"""Faust topics whose values are typed records, in Avro."""

import hashlib
import json
from collections.abc import Callable
from functools import cached_property
from typing import Any

import faust
from faust.exceptions import ValueDecodeError
from faust.types import Message
from nsebus.avro.rows import RowWriter
from nsebus.avro.schema import Schema
from nsebus.base.errors import SetupError
from nsebus.bus.cluster import Bus
from nsebus.bus.own_schemas import (
    FIRST_OWN_ID,
    FORMAT_VERSION,
    SCHEMAS,
    breaking_change,
    own_topic,
    read_own_schemas,
)
from nsebus.bus.strays import pass_over
from nsebus.client.decoding import record_decoder
from nsebus.core.provision import create_topics
from nsebus.core.writing import write_record
from nsebus.faust.annotations import record_type
from nsebus.reader.decoding import STRAY
from nsebus.reader.stream import TopicStream, find_stream


class AvroTopic(faust.Topic):
    async def on_value_decode_error(self, exc: Exception, message: Message) -> None:
        """The schema has left the record out. Faust's own would raise in the agent, and restart it."""

    def derive_topic(self, *, prefix: str = "", suffix: str = "", **options: Any) -> Any:
        """The topic that `group_by` makes is named for the app, so that it lies under the prefix."""
        if suffix:
            agent = prefix.removesuffix("-").rpartition(".")[2]
            options["topics"] = [f"{self.app.conf.id}-{agent}-{self.get_topic_name()}{suffix}"]
        return super().derive_topic(**options)


class SourceSchema(faust.Schema):  # type: ignore[type-arg]
    """Keys are text. It leaves out stray records, and tombstones unless they are asked for."""

    def __init__(self, bus: Callable[[], Bus], topic: str, tombstones: bool = False) -> None:
        """`bus` is not called until the app starts."""
        super().__init__(allow_empty=tombstones)
        self._bus = bus
        self._topic = topic

    def connect(self) -> None:
        """Does now what would hold up the first record."""
        _ = self._decode

    @cached_property
    def stream(self) -> TopicStream:
        return find_stream(self._bus(), self._topic)

    @cached_property
    def _decode(self) -> Callable[[bytes], Any]:
        return record_decoder(self.stream)

    def loads_key(self, app: Any, message: Message, **options: Any) -> str | None:
        return None if message.key is None else message.key.decode(errors="replace")

    def loads_value(self, app: Any, message: Message, **options: Any) -> Any:
        if message.value is None:
            raise ValueDecodeError("a tombstone")
        try:
            return self._decode(message.value)
        except STRAY as error:
            pass_over(message.topic, message.partition, message.offset, error)
            raise ValueDecodeError("a stray record") from None

    def dumps_key(self, app: Any, key: Any, *, headers: Any, **options: Any) -> tuple[Any, Any]:
        if not isinstance(key, str | bytes | None):
            raise TypeError(f"a key must be a str, not {type(key).__name__}")
        return key.encode() if isinstance(key, str) else key, headers

    def dumps_value(self, app: Any, value: Any, *, headers: Any, **options: Any) -> tuple[Any, Any]:
        if not isinstance(value, bytes):  # `group_by` forwards the bytes that it read
            raise SetupError(f"{self._topic} is a source; send to a topic from app.sink")
        return value, headers


class SinkSchema(SourceSchema):
    """Writes a named tuple, and gives one back to an agent that reads the sink."""

    def __init__(self, bus: Callable[[], Bus], prefix: str, name: str, record_class: type) -> None:
        super().__init__(bus, f"{prefix}.{name}")
        self._name = name
        self._record_class = record_class
        self._type = record_type(record_class, name)

    def connect(self) -> None:
        _ = self._writer

    @cached_property
    def _writer(self) -> RowWriter:
        bus = self._bus()
        schema = self._type.schema
        schema_id = register(bus, self._name, schema)
        create_topics(bus, [own_topic(self._name, schema)])
        return RowWriter(schema, schema_id)

    @cached_property
    def _decode(self) -> Callable[[bytes], Any]:
        return record_decoder(self.stream, (self._record_class, self._type.classes))

    def dumps_value(self, app: Any, value: Any, *, headers: Any, **options: Any) -> tuple[Any, Any]:
        if isinstance(value, bytes):
            return value, headers
        return self._writer.write(self._type.to_row(value)), headers


def register(bus: Bus, topic: str, schema: Schema) -> int:
    """Gives the id to write the topic with, having added the schema as a new version if it is one."""
    files = read_own_schemas(bus).of(topic)
    if not files and topic in bus.partition_counts():
        raise SetupError(f"{bus.topic(topic)} exists, and no sink made it; choose another name")
    if not any(file.schema == schema for file in files) and not breaking_change(files, schema):
        digest = hashlib.sha256(json.dumps([topic, schema], sort_keys=True).encode()).digest()
        id_ = bus.schemas.register(topic, schema, FIRST_OWN_ID + int.from_bytes(digest) % FIRST_OWN_ID)
        entry = {"version": FORMAT_VERSION, "topic": topic, "id": id_, "schema": schema}
        create_topics(bus, [SCHEMAS])
        write_record(bus, bus.topic(SCHEMAS.name), topic.encode(), json.dumps(entry).encode())
        files = read_own_schemas(bus).of(topic)
    for file in files:
        if file.schema == schema:
            return file.id
    fault = breaking_change(files, schema) or "another version has the same id; add a nullable field"
    raise SetupError(
        f"the records of {bus.topic(topic)} cannot change like this: {fault}, or use a new topic"
    )
