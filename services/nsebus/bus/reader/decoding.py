"""Reads each record with the schema that wrote it, whether that is older or newer than this release's."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

from nsebus.base.addresses import Addresses
from nsebus.base.errors import DataError, NsebusError, SetupError
from nsebus.base.settings.cluster import Registry
from nsebus.bus.own_schemas import read_own_schemas
from nsebus.bus.reader.stream import TopicStream
from nsebus.bus.schema_ids import RegistrySchemas, UnknownSchemaError
from nsebus.codec.avro import FRAME_SIZE, schema_id_of
from nsebus.codec.rows import RowReader
from nsebus.codec.schema import Schema

Row = tuple[Any, ...]

_SOURCE_NAME = re.compile(rb"[a-z0-9][a-z0-9_-]*", re.IGNORECASE)


class ForeignSchemaError(SetupError):
    """A stray record that names no schema, or another topic's."""


STRAY = (DataError, ForeignSchemaError)
"""What decoding a stray record raises. A record from a newer release raises a plain SetupError."""


class SchemaReaders(dict[bytes, Callable[[bytes], Row]]):
    """A topic's readers, by the frame that their records start with."""

    def __init__(self, stream: TopicStream, make_reader: Callable[[Schema], RowReader]) -> None:
        """`make_reader` is called once for each writer's schema."""
        self._stream, self._make_reader = stream, make_reader
        self._look_up = lru_cache(256)(partial(_look_up, stream))  # strays must not flood the registry

    def of(self, value: bytes) -> Callable[[bytes], Row]:
        frame = value[:FRAME_SIZE]
        if frame not in self:
            schema = _checked(self._stream, value, self._look_up(schema_id_of(value)))
            self[frame] = self._make_reader(schema).read
        return self[frame]


def decoder(stream: TopicStream, make_reader: Callable[[Schema], RowReader]) -> Callable[[bytes], Row]:
    readers = SchemaReaders(stream, make_reader)
    known = readers.get
    return lambda value: (known(value[:FRAME_SIZE]) or readers.of(value))(value)


def row_decoder(stream: TopicStream, names: Sequence[str], *, native: bool = False) -> Callable[[bytes], Row]:
    return decoder(stream, lambda schema: RowReader(schema, names, native))


def _look_up(stream: TopicStream, schema_id: int) -> Schema | UnknownSchemaError:
    for version in read_own_schemas(stream.bus).of(stream.topic.name) if stream.is_own else ():
        if version.id == schema_id:
            return version.schema
    try:
        return stream.bus.schemas.by_id(schema_id)
    except UnknownSchemaError as error:
        settings, local = stream.bus.settings, Addresses.read().registry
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
