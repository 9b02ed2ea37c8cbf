"""Reads each record with the schema that wrote it, whether that is older or newer than this release's."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, TypeVar

from confluent_kafka import Message

from nsebus.avro.framing import FRAME_SIZE, schema_id_of
from nsebus.avro.rows import Readers, RowReader
from nsebus.avro.schema import Schema
from nsebus.base.addresses import Addresses
from nsebus.base.errors import DataError, NsebusError, SetupError
from nsebus.base.settings.cluster import Registry
from nsebus.bus.own_schemas import read_own_schemas
from nsebus.bus.schema_ids import RegistrySchemas, UnknownSchemaError
from nsebus.bus.strays import pass_over_message
from nsebus.reader.stream import TopicStream

Row = tuple[Any, ...]
T = TypeVar("T")

_SOURCE_NAME = re.compile(rb"[a-z0-9][a-z0-9_-]*", re.IGNORECASE)


class ForeignSchemaError(SetupError):
    """A stray record that names no schema, or another topic's."""


STRAY = (DataError, ForeignSchemaError)
"""What decoding a stray record raises. A record from a newer release raises a plain SetupError."""


def readers_of(stream: TopicStream, make_reader: Callable[[Schema], RowReader]) -> Readers:
    """`make_reader` is called once for each writer's schema."""
    look_up = lru_cache(256)(partial(_look_up, stream))  # strays must not flood the registry
    return Readers(lambda value: make_reader(_checked(stream, value, look_up(schema_id_of(value)))).read)


def decoder(stream: TopicStream, make_reader: Callable[[Schema], RowReader]) -> Callable[[bytes], Row]:
    return readers_of(stream, make_reader).read


def row_decoder(stream: TopicStream, names: Sequence[str], *, native: bool = False) -> Callable[[bytes], Row]:
    return decoder(stream, lambda schema: RowReader(schema, names, native))


def readable(read: Callable[[Message], T], messages: Iterable[Message]) -> Iterator[T]:
    """As `map`, without the stray records. One that needs a newer release stops it."""
    for message in messages:
        try:
            record = read(message)
        except STRAY as error:
            pass_over_message(message, error)
        except SetupError as error:
            raise SetupError(f"{describe_place(message)} cannot be read: {error}") from None
        else:
            yield record


def describe_place(message: Message) -> str:
    return f"offset {message.offset()} of {message.topic()}, partition {message.partition()},"


def _look_up(stream: TopicStream, schema_id: int) -> Schema | UnknownSchemaError:
    for version in read_own_schemas(stream.bus).of(stream.topic.name) if stream.is_own else ():
        if version.id == schema_id:
            return version.schema
    try:
        return stream.bus.schemas.by_id(schema_id)
    except UnknownSchemaError as error:
        settings = stream.bus.settings
        local = Addresses.read().registry
        if local and not settings.registry.url:
            # A newer release's `nsebus up` serves the schemas that this one lacks.
            with suppress(NsebusError):
                served = RegistrySchemas(settings.model_copy(update={"registry": Registry(url=local)}))
                return served.by_id(schema_id)
        return error


def _checked(stream: TopicStream, value: bytes, schema: Schema | UnknownSchemaError) -> Schema:
    """A record that nsebus wrote stops a reader that lacks its schema, or a whole day would be skipped."""
    may_be_ours = not stream.is_own and _starts_with_source(value)  # an own topic's schemas are all known
    if isinstance(schema, UnknownSchemaError):
        raise (SetupError if may_be_ours else ForeignSchemaError)(str(schema))
    if stream.schema and _full_name(schema) != _full_name(stream.schema):
        is_ours = may_be_ours and not _fits(schema, value)
        raise (SetupError if is_ours else ForeignSchemaError)(
            f"a record on {stream.name} names schema {schema_id_of(value)}, which here is "
            f"{_full_name(schema)}; set registry.url as the services have it"
        )
    return schema


def _starts_with_source(value: bytes) -> bool:
    """Every record that nsebus writes starts with the name of its source, and goes on."""
    body = value[FRAME_SIZE:]
    size, is_negative = divmod(body[0], 2) if body else (0, 0)
    return not is_negative and len(body) > size + 1 and bool(_SOURCE_NAME.fullmatch(body[1 : size + 1]))


def _fits(schema: Schema, value: bytes) -> bool:
    with suppress(NsebusError, KeyError, TypeError):  # a registry holds schemas that are not records, too
        RowReader(schema, ()).read(value)
        return True
    return False


def _full_name(schema: Schema) -> str:
    if not isinstance(schema, dict):
        return str(schema)
    return ".".join(filter(None, (schema.get("namespace"), schema.get("name"))))
