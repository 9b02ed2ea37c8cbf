"""The schemas of a team's own topics, which are kept in a topic under the prefix.

Each record is JSON: `{"version": 1, "topic": NAME, "id": ID, "schema": AVRO}`. Their order gives each topic's
versions. With a registry the id is the registry's. Without one it is a hash, so workers need not agree on it.
"""

import json
from typing import Any, NamedTuple

import fastavro

from nsebus.avro.compatibility import breaks
from nsebus.avro.schema import Schema
from nsebus.base.errors import SetupError
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import read_topic
from nsebus.bus.schema_files import SchemaFile
from nsebus.bus.strays import pass_over_message
from nsebus.bus.topic import Topic

FORMAT_VERSION = 1
SCHEMAS = Topic("internal.schemas", "topic")
FIRST_OWN_ID = 1 << 30
"""Far above the bundled ids, and within a Java int."""


class OwnTopic(Topic):
    """A team's own, made by `nsebus.faust`. Its `schema` is the newest of those that are kept here."""


class OwnSchemas(NamedTuple):
    versions: dict[str, list[SchemaFile]]
    """By topic, named without the prefix, and oldest first."""
    newer: set[str]
    """The topics that have a record in a format that this release does not know."""

    def of(self, topic: str) -> list[SchemaFile]:
        if topic in self.newer:
            raise SetupError(f"a newer nsebus wrote the schema of {topic}; upgrade this one")
        return self.versions.get(topic, [])


def read_own_schemas(bus: Bus) -> OwnSchemas:
    found = OwnSchemas({}, set())
    topic = bus.topic(SCHEMAS.name)
    for message in read_topic(bus, topic) if topic in bus.metadata().topics else ():
        try:
            _add(found, json.loads(message.value() or b""))
        except Exception as error:  # fastavro raises many kinds on a schema that is no schema
            pass_over_message(message, f"it is no schema: {error}")
    return found


def _add(found: OwnSchemas, entry: Any) -> None:
    match entry:
        case {"version": int(version), "topic": str(topic)} if version > FORMAT_VERSION:
            found.newer.add(topic)
        case {"version": 1, "topic": str(topic), "id": int(id_), "schema": {"type": "record"} as schema}:
            fastavro.parse_schema(schema)
            files = found.versions.setdefault(topic, [])
            # Of two workers that add clashing versions at once, the first wins.
            if all(file.id != id_ for file in files) and not breaking_change(files, schema):
                files.append(SchemaFile(topic, len(files) + 1, id_, schema))
        case _:
            raise ValueError("its fields are not those of one")


def own_topic(name: str, schema: Schema) -> OwnTopic:
    return OwnTopic(
        name, "the sender's choice", schema, partitioned=True, days=lambda kept: kept.decoded_days
    )


def breaking_change(files: list[SchemaFile], schema: Schema) -> str | None:
    """Why the schema cannot follow these versions, if it cannot."""
    return next(breaks(files[-1].schema, schema), None) if files else None
