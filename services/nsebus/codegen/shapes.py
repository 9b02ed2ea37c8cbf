"""What the classes and the reference both need to know of a topic and its schema."""

from collections.abc import Iterator
from typing import Any

from nsebus.avro.schema import Schema
from nsebus.bus.topic import Topic
from nsebus.derived.columns import VERSION


def family_of(topic: Topic) -> str:
    """`fo`, `corporate_v1` and the like, or `common` for a topic of no one product."""
    return "_".join(topic.schema_name.split(".")[:-1]) or "common"


def by_family(topics: list[Topic]) -> dict[str, dict[str, Schema]]:
    """Each family's schemas by name."""
    families: dict[str, dict[str, Schema]] = {}
    for topic in topics:
        if topic.schema:
            families.setdefault(family_of(topic), {})[topic.schema_name] = topic.schema
    return families


def nested_records(schema: Schema) -> Iterator[Schema]:
    """The records defined within it, each before any that holds it."""
    for field in schema["fields"]:
        inner = without_null(field["type"])
        if isinstance(inner, dict) and inner["type"] == "array":
            inner = inner["items"]
        if isinstance(inner, dict) and inner["type"] == "record":
            yield from nested_records(inner)
            yield inner


def without_null(avro_type: Any) -> Any:
    return avro_type[-1] if isinstance(avro_type, list) else avro_type


def constant_name(topic: Topic) -> str:
    return topic.name.upper().replace(".", "_").replace("-", "_")


def doc_of(field: Schema) -> str:
    """A field's description. A released schema is not given a new version only to reword `version`."""
    if field["doc"] == VERSION["doc"]:
        return "Rises whenever the record changes; of two copies, the higher is newer"
    return str(field["doc"])
