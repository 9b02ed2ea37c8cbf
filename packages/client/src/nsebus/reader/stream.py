"""A topic as a reader sees it: found by a name that a person typed, with what its records hold."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from nsebus.avro.rows import field_names
from nsebus.avro.schema import DATE, TIME, Schema
from nsebus.base.errors import SetupError
from nsebus.base.naming import partition_of
from nsebus.base.settings import parse_settings
from nsebus.base.text import suggest
from nsebus.bus.catalogue import RAW, catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import REPAIRS, RETRACTIONS
from nsebus.bus.own_schemas import OwnTopic, own_topic, read_own_schemas
from nsebus.bus.schema_files import bundled
from nsebus.bus.topic import Topic
from nsebus.reader.selection import Selection

_RAW_NAME = re.compile(rf"\.({re.escape(RAW)}[^.]+)$")
_BAR_NAME = re.compile(r"\.bars\.(1d|[1-9]\d{0,2}m)$")
_RAW_FIELDS = ("trade_date", "ts_recv")
_FILTERED_TYPES = {
    **dict.fromkeys(("instrument", "symbol", "source"), "string"),
    **dict.fromkeys(("ts_recv", "known_at", "start", "ts_status", "ts_event"), TIME),
    "trade_date": DATE,
}


@dataclass(frozen=True)
class TopicStream:
    bus: Bus = field(repr=False)
    name: str
    """With its prefix."""
    topic: Topic
    partitions: int

    @cached_property
    def schema(self) -> Schema | None:
        """This release's; None for a raw topic."""
        if self.is_own or self.topic.schema is None:
            return self.topic.schema
        return bundled()[self.topic.schema_name][-1].schema

    @property
    def is_own(self) -> bool:
        """Whether it is a team's own topic, whose keys and field names nsebus did not choose."""
        return isinstance(self.topic, OwnTopic)

    @cached_property
    def fields(self) -> tuple[str, ...]:
        return field_names(self.schema) if self.schema else _RAW_FIELDS

    @cached_property
    def filtered_fields(self) -> tuple[str, ...]:
        """Those that a filter may go by. In an own topic, a field must have the usual type as well."""
        if not (self.is_own and self.schema):
            return self.fields
        types = {each["name"]: each["type"] for each in self.schema["fields"]}
        return tuple(n for n, usual in _FILTERED_TYPES.items() if types.get(n) in (usual, ["null", usual]))

    @cached_property
    def can_be_withdrawn(self) -> bool:
        """Whether a retraction covers its records. A compacted topic's keys get tombstones instead."""
        is_notice = self.topic.name in (RETRACTIONS.name, REPAIRS.name)
        is_decoded = "raw_offset" in self.filtered_fields and not (is_notice or self.topic.compacted)
        return is_decoded or self.schema is None

    @property
    def time_field(self) -> str | None:
        """What a time filter compares."""
        return self._first_of("ts_recv", "known_at", "start", "ts_status")

    @property
    def name_field(self) -> str | None:
        """What an instrument filter compares."""
        return self._first_of("instrument", "symbol")

    @property
    def symbol_field(self) -> str | None:
        """What a symbol filter compares. A spread has its first leg's."""
        return self._first_of("symbol", "leg1")

    @property
    def prefix(self) -> str:
        return self.name.removesuffix(f".{self.topic.name}")

    @property
    def is_never_quiet(self) -> bool:
        """A day with no dead letter is good news, but one with no quote is more likely a mistake."""
        return (self.topic.partitioned and not self.is_own) or self.schema is None

    def partitions_with(self, selection: Selection) -> list[int]:
        """Those that may hold the selected instruments."""
        is_keyed = self.name_field == "instrument" and not self.is_own
        if selection.instruments and not selection.symbols and is_keyed:
            return sorted({partition_of(name, self.partitions) for name in selection.instruments})
        return list(range(self.partitions))

    def _first_of(self, *names: str) -> str | None:
        return next((name for name in names if name in self.filtered_fields), None)


def find_stream(bus: Bus, name: str) -> TopicStream:
    """The name may lack the prefix, or have another, such as a replay's."""
    existing = bus.metadata().topics
    for full in (bus.topic(name), name):
        if full in existing and (topic := _find_topic(bus, full)):
            return TopicStream(bus, full, topic, len(existing[full].partitions))
    bus.check_visible(name if name.startswith(bus.topic("")) else bus.topic(name))
    prefix = bus.topic("")
    readable = [
        full.removeprefix(prefix) for full in existing if full.startswith(prefix) and declared_topic(full)
    ]
    readable += [own for own in read_own_schemas(bus).versions if bus.topic(own) in existing]
    if not readable:
        raise SetupError(
            f"there are no topics under {bus.settings.prefix}; run nsebus up, or check the prefix"
        )
    advice = suggest(name.lower().removeprefix(prefix.lower()), readable)
    if not advice.endswith("?"):
        partly = [known for known in sorted(readable) if name.lower().rpartition(".")[2] in known]
        advice = f"did you mean {' or '.join(partly[:6])}?" if partly else "nsebus topics lists them"
    raise SetupError(f"there is no topic {name} to read; {advice}")


def find_streams(bus: Bus, names: str | Iterable[str]) -> list[TopicStream]:
    """Each topic once, however often and however it is named."""
    streams = (find_stream(bus, name) for name in ([names] if isinstance(names, str) else names))
    return list({stream.name: stream for stream in streams}.values())


def _find_topic(bus: Bus, full_name: str) -> Topic | None:
    """A team's own `desk.latest` is named like the `latest` of a prefix `PREFIX.desk`, and comes first."""
    declared = declared_topic(full_name)
    name = full_name.removeprefix(bus.topic(""))
    may_be_own = name != full_name and (declared is None or declared.name != name)
    if may_be_own and (versions := read_own_schemas(bus).of(name)):
        return own_topic(name, versions[-1].schema)
    return declared


def declared_topic(full_name: str) -> Topic | None:
    # A reader need not have the sources or the intervals of whoever made the topics.
    raw = _RAW_NAME.search(full_name)
    if raw:
        return Topic(raw[1], "none")
    bars = _BAR_NAME.search(full_name)
    topics = _WITH_SCHEMAS if not bars else catalogue(parse_settings({"bars": {"intervals": [bars[1]]}}))
    matches = [topic for name, topic in topics.items() if full_name.endswith(f".{name}")]
    return max(matches, key=lambda topic: len(topic.name), default=None)


_WITH_SCHEMAS = {name: topic for name, topic in catalogue(parse_settings({})).items() if topic.schema}
