"""Every topic under a prefix."""

from nsebus.avro.rows import field_names
from nsebus.avro.schema import Schema, layout_schema
from nsebus.base.settings import Feed, Settings
from nsebus.bus import status
from nsebus.bus.derived import derived_topics
from nsebus.bus.notices import DAY_INDEX, DEAD_LETTER, GAP, HEARTBEATS, REPAIRS, RETRACTIONS
from nsebus.bus.topic import Topic
from nsebus.feeds.catalogue import LAYOUTS, SPEC_BY_TOPIC, SPECS
from nsebus.feeds.layout import Layout, Naming

RAW = "raw."
MANIFEST = Topic("internal.manifest", "the word manifest", compacted=True)
CHECKPOINTS = Topic(
    "internal.checkpoints",
    "source",
    partitioned=True,
    compacted=True,
    # A new owner reads its partition through, so it must stay short.
    options=(
        ("segment.ms", "300000"),
        ("delete.retention.ms", "600000"),
        ("min.cleanable.dirty.ratio", "0.1"),
        ("max.message.bytes", "8000000"),
    ),
)


def key_field(layout: Layout) -> str:
    if layout.naming is not Naming.NONE:
        return "instrument"
    return next((name for name in ("symbol", "result_id") if name in layout.cells), "source")


def _decoded(layout: Layout) -> Topic:
    for_ever = SPEC_BY_TOPIC[layout.topic].market is None
    return Topic(
        layout.topic,
        key_field(layout),
        layout_schema(layout),
        partitioned=layout.naming is not Naming.NONE,
        days=None if for_ever else lambda retention: retention.decoded_days,
    )


DECODED = {name: _decoded(layout) for name, layout in LAYOUTS.items()}
DECODERS_TOPICS = DECODED | {
    topic.name: topic for topic in (GAP, DEAD_LETTER, RETRACTIONS, REPAIRS, HEARTBEATS)
}


def raw_topic(source: str, feed: Feed) -> Topic:
    days = None if SPECS[feed].market is None else lambda retention: retention.raw_days
    return Topic(RAW + source, "none", days=days)


def catalogue(settings: Settings) -> dict[str, Topic]:
    """All but the raw topics, which come and go with the sources."""
    topics = (*DECODERS_TOPICS.values(), *status.TOPICS, *derived_topics(settings))
    return {topic.name: topic for topic in (*topics, CHECKPOINTS, DAY_INDEX, MANIFEST)}


def declared_schemas() -> dict[str, Schema]:
    return {topic.schema_name: topic.schema for topic in catalogue(Settings()).values() if topic.schema}


def is_dated(topic: Topic) -> bool:
    """Whether each of its records belongs to one trade date for good, so that it is archived day by day."""
    is_notice = topic.name in (GAP.name, DEAD_LETTER.name, status.ATTACHMENT.name)
    return is_notice or topic.name in DECODED or topic.name.startswith(RAW) or topic.schema_name == "bar"


def is_table(topic: Topic) -> bool:
    """Whether it is a derived topic whose keys move from one trade date to another, such as `latest`."""
    return (
        topic.compacted and "version" in field_names(topic.schema or {"fields": ()}) and not is_dated(topic)
    )
