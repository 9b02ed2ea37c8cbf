"""Reads nsebus's own small topics as dicts, for the services and commands that act on them."""

from collections.abc import Iterable, Iterator
from typing import Any

from confluent_kafka import Message

from nsebus.avro.framing import schema_id_of
from nsebus.avro.rows import Read, Readers, RowReader, field_names
from nsebus.base.errors import DataError, Reason
from nsebus.bus.cluster import Bus
from nsebus.bus.schema_ids import UnknownSchemaError
from nsebus.bus.strays import pass_over_message
from nsebus.bus.topic import Topic


def records_of(
    bus: Bus, topic: Topic, messages: Iterable[Message]
) -> Iterator[tuple[Message, dict[str, Any]]]:
    """Each with the fields of this release's schema. Tombstones and stray records are passed over."""

    def make_reader(value: bytes) -> Read:
        schema = bus.schemas.by_id(schema_id_of(value))
        if not topic.accepts(schema):
            raise DataError(Reason.BAD_FRAME, "it has the schema of another topic")
        return RowReader(schema, field_names(topic.schema or {}), False, row_class=dict).read

    readers = Readers(make_reader)
    for message in messages:
        value = message.value()
        if value is None:
            continue
        try:
            record = readers.read(value)
        except (DataError, UnknownSchemaError) as error:
            pass_over_message(message, error)
        else:
            yield message, record
