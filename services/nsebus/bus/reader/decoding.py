"""Reads each record with the schema that wrote it, whether that is older or newer than this release's."""

from collections.abc import Callable, Sequence
from typing import Any

from nsebus.base.addresses import Addresses
from nsebus.base.errors import SetupError
from nsebus.base.settings.cluster import Registry
from nsebus.bus.reader.stream import TopicStream
from nsebus.bus.schema_ids import RegistrySchemas
from nsebus.codec.avro import FRAME_SIZE, schema_id_of
from nsebus.codec.rows import RowReader
from nsebus.codec.schema import Schema

Row = tuple[Any, ...]


def decoder(stream: TopicStream, make_reader: Callable[[Schema], RowReader]) -> Callable[[bytes], Row]:
    """`make_reader` is called once for each writer's schema."""
    reads: dict[bytes, Callable[[bytes], Row]] = {}

    def decode(value: bytes) -> Row:
        frame = value[:FRAME_SIZE]
        if frame not in reads:
            reads[frame] = make_reader(writer_schema(stream, schema_id_of(value))).read
        return reads[frame](value)

    return decode


def row_decoder(stream: TopicStream, names: Sequence[str], *, native: bool = False) -> Callable[[bytes], Row]:
    return decoder(stream, lambda schema: RowReader(schema, names, native))


def writer_schema(stream: TopicStream, schema_id: int) -> Schema:
    try:
        schema = stream.bus.schemas.by_id(schema_id)
    except SetupError:
        settings, local = stream.bus.settings, Addresses.read().registry
        if settings.registry.url or not local:
            raise
        # A newer release's `nsebus up` serves the schemas that this one lacks.
        schema = RegistrySchemas(settings.model_copy(update={"registry": Registry(url=local)})).by_id(
            schema_id
        )
    if stream.schema and _full_name(schema) != _full_name(stream.schema):
        raise SetupError(
            f"a record on {stream.name} names schema {schema_id}, which here is {_full_name(schema)}; "
            "set registry.url as the services have it"
        )
    return schema


def _full_name(schema: Schema) -> str:
    return ".".join(filter(None, (schema.get("namespace"), schema.get("name"))))
