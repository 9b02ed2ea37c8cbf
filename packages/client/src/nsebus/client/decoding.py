"""A topic's values as the client's record classes."""

from collections import namedtuple
from collections.abc import Callable, Mapping
from typing import Any

from nsebus.avro.rows import RowReader, field_names
from nsebus.base.errors import SetupError
from nsebus.client.records import CLASSES
from nsebus.reader.decoding import decoder
from nsebus.reader.stream import TopicStream

Classes = tuple[Any, Mapping[str, Any]]
"""A record's named tuple, and those nested in it by their Avro names."""


def record_decoder(stream: TopicStream, classes: Classes | None = None) -> Callable[[bytes], Any]:
    """A team's own topic gets classes made from its newest schema, unless some are given."""
    if stream.schema is None:
        raise SetupError(f"{stream.name} holds NSE's bytes; subscribe to a decoded topic, or use export")
    if classes is None and stream.is_own:
        by_name = _named_tuples(stream.schema)
        classes = by_name[stream.schema["name"]], by_name
    made, nested = classes or CLASSES[stream.topic.schema_name]
    return decoder(
        stream, lambda schema: RowReader(schema, made._fields, False, row_class=made, classes=nested)
    )


def _named_tuples(avro_type: Any) -> dict[str, Any]:
    match avro_type:
        case {"type": "record", "name": name, "fields": fields}:
            inner = _named_tuples([field["type"] for field in fields])
            return inner | {name: namedtuple(name, field_names(avro_type))}
        case {"items": items}:
            return _named_tuples(items)
        case list():
            return {name: made for each in avro_type for name, made in _named_tuples(each).items()}
    return {}
