"""Reads nsebus's own small topics as dicts, for the services and commands that act on them."""

from collections.abc import Iterable, Iterator
from typing import Any

from confluent_kafka import Message

from nsebus.base.errors import DataError, Reason
from nsebus.bus.cluster import Bus
from nsebus.bus.schema_ids import UnknownSchemaError
from nsebus.bus.strays import pass_over_message
from nsebus.bus.topic import Topic
from nsebus.codec.avro import schema_id_of
from nsebus.codec.rows import RowReader, field_names


def records_of(
    bus: Bus, topic: Topic, messages: Iterable[Message]
) -> Iterator[tuple[Message, dict[str, Any]]]:
    """Each with the fields of this release's schema. Tombstones and stray records are passed over."""
    readers: dict[int, Any] = {}
    for message in messages:
        if (value := message.value()) is None:
            continue
        try:
            if (schema_id := schema_id_of(value)) not in readers:
                if not topic.accepts(schema := bus.schemas.by_id(schema_id)):
                    raise DataError(Reason.BAD_FRAME, "it has the schema of another topic")
                readers[schema_id] = RowReader(schema, field_names(topic.schema or {}), False, row_class=dict)
            record = readers[schema_id].read(value)
        except (DataError, UnknownSchemaError) as error:
            pass_over_message(message, error)
        else:
            yield message, record
