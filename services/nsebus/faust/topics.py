"""Faust topics whose values are typed records, in Avro."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import faust
from faust.exceptions import ValueDecodeError
from faust.types import Message

from nsebus.base.clock import to_days
from nsebus.base.errors import SetupError
from nsebus.bus.own_schemas import own_topic, register
from nsebus.bus.provision import create_topics
from nsebus.bus.reader.decoding import STRAY
from nsebus.bus.reader.stream import TopicStream, find_stream
from nsebus.bus.strays import pass_over
from nsebus.client.decoding import record_decoder
from nsebus.codec.rows import RowWriter
from nsebus.faust.annotations import record_type

if TYPE_CHECKING:
    from nsebus.faust.app import App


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
    """Keys are text. It leaves out stray and withdrawn records, and tombstones unless they are asked for."""

    def __init__(self, app: "App", topic: str, tombstones: bool = False) -> None:
        super().__init__(allow_empty=tombstones)
        self._app, self._topic = app, topic

    def connect(self) -> None:
        """Does now what would hold up the first record."""
        _ = self._decode

    @cached_property
    def _stream(self) -> TopicStream:
        return find_stream(self._app.bus, self._topic)

    @cached_property
    def _decode(self) -> Callable[[bytes], Any]:
        return record_decoder(self._stream)

    def loads_key(self, app: Any, message: Message, **options: Any) -> str | None:
        return None if message.key is None else message.key.decode(errors="replace")

    def loads_value(self, app: Any, message: Message, **options: Any) -> Any:
        if message.value is None:
            raise ValueDecodeError("a tombstone")
        try:
            record = self._decode(message.value)
        except STRAY as error:
            pass_over(message.topic, message.partition, message.offset, error)
            raise ValueDecodeError("a stray record") from None
        retractions = self._app.retractions
        if (
            retractions.last
            and self._stream.can_be_withdrawn
            and retractions.covers(record.source, to_days(record.trade_date), record.raw_offset)
        ):
            raise ValueDecodeError("a withdrawn record")
        return record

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

    def __init__(self, app: "App", topic: str, record_class: type) -> None:
        super().__init__(app, topic)
        self._name = topic.removeprefix(f"{app.settings.prefix}.")
        self._record_class, self._type = record_class, record_type(record_class, self._name)

    def connect(self) -> None:
        _ = self._writer

    @cached_property
    def _writer(self) -> RowWriter:
        bus, schema = self._app.bus, self._type.schema
        schema_id = register(bus, self._name, schema)
        create_topics(bus, [own_topic(self._name, schema)])
        return RowWriter(schema, schema_id)

    @cached_property
    def _decode(self) -> Callable[[bytes], Any]:
        return record_decoder(self._stream, (self._record_class, self._type.classes))

    def dumps_value(self, app: Any, value: Any, *, headers: Any, **options: Any) -> tuple[Any, Any]:
        if isinstance(value, bytes):
            return value, headers
        return self._writer.write(self._type.to_row(value)), headers
