"""Whether a topic has all of a source's trade date, and where. Pure.

A day is its file, and the records that Kafka has beyond it. It is whole if the file is sound and none of
those records has expired, or if Kafka still has all of them.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from nsebus.bus.day_index import IndexEntry, OffsetSpan, SourceDay
from nsebus.reader.archive_format import FileRecord


class Lack(StrEnum):
    """Why a day is not whole."""

    EXPIRED = "Kafka has dropped records that are in no archive here"
    PRUNED = "archive.keep_days has pruned it"
    DAMAGED = "its file in the archive is missing, damaged or another copy"
    REPUBLISHING = "it is being decoded afresh"
    UNMENDED = "some of its decoded records expired before its bars could be made from them"
    LOADED_TWICE = "it was loaded again into a cluster that did not know it"


class KeptOffsets(NamedTuple):
    """A topic as Kafka has it now. Where there is no Kafka, it is empty."""

    topic_id: str = ""
    kept: Mapping[int, range] = {}

    def holds(self, span: OffsetSpan) -> bool:
        return span.topic_id == self.topic_id and span.start >= self.kept[span.partition].start

    def closed(self, span: OffsetSpan) -> OffsetSpan:
        """With an end, and none beyond the topic's."""
        if span.topic_id != self.topic_id:
            return span._replace(stop=span.start + 1 if span.stop is None else span.stop)
        end = self.kept[span.partition].stop
        return span._replace(stop=end if span.stop is None else min(span.stop, end))

    def remainder(self, spans: Iterable[OffsetSpan]) -> dict[int, range]:
        """By partition, the offsets to read for what is left of these spans."""
        left = (_after(span, self.kept[span.partition].start) for span in spans if span[0] == self.topic_id)
        return {span.partition: range(span.start, span.stop or 0) for span in hulls(left)}


@dataclass
class DayFacts:
    """What Kafka says of one topic on a source's trade date."""

    spans: list[OffsetSpan] = field(default_factory=list)
    remade: list[OffsetSpan] = field(default_factory=list)
    load: str = ""
    includes: str | None = None
    is_restored: bool = False
    retraction: tuple[str, int] = ("", -1)
    unsettled: Lack | None = None

    @classmethod
    def of(cls, topic: str, entries: Sequence[IndexEntry]) -> "DayFacts":
        return cls(
            spans=[span for entry in entries for span in entry.spans.get(topic, ())],
            remade=sorted(span for entry in entries for span in entry.remade.get(topic, ())),
            load=max((entry.load for entry in entries), default=""),
            includes=next((entry.includes for entry in entries if entry.includes is not None), None),
            is_restored=any(topic in entry.restored for entry in entries),
        )


class DayPlan(NamedTuple):
    """How to read one topic on a source's trade date."""

    day: SourceDay
    facts: DayFacts
    file: FileRecord | None
    """The one to read."""
    outdated: frozenset[int]
    """The partitions whose rows in the file must be left out, since Kafka has them anew."""
    held: list[OffsetSpan]
    """What the rest of the file stands for."""
    news: list[OffsetSpan]
    """Where the day has records beyond the file. Some may have expired."""
    is_in_kafka: bool
    """Whether Kafka alone has all of it."""
    lack: Lack | None

    @property
    def is_empty(self) -> bool:
        return not (self.file or self.news or self.lack)


def plan_day(
    day: SourceDay,
    kafka: KeptOffsets,
    facts: DayFacts,
    record: FileRecord | None,
    *,
    is_sound: bool,
    is_compacted: bool,
) -> DayPlan:
    """`is_sound` says that the record's file is there, and has its digest as far as is known."""
    record = record or FileRecord()
    spans = [kafka.closed(span) for span in facts.spans]
    is_another_load = facts.load not in ("", record.load)
    if _is_retracted(facts, record) or (is_another_load and facts.includes == record.load):
        if is_compacted:  # a bar that is the same in the day's next load is not published again
            left = kafka.remainder([*record.held, *record.missing])
            spans += [OffsetSpan(kafka.topic_id, number, at.start, at.stop) for number, at in left.items()]
        record = FileRecord()
    elif is_another_load and not record.rows:  # the new load marks its own gaps
        record = FileRecord(
            held=[span for span in record.held if span.topic_id == kafka.topic_id], remade=record.remade
        )
    elif is_another_load:
        file = record if is_sound else None
        return DayPlan(day, facts, file, frozenset(), record.held, [], False, Lack.LOADED_TWICE)

    held = record.held
    missing = record.missing
    outdated = set()
    for since in facts.remade:
        spans = _since(spans, since)
        if since in record.remade:
            continue
        missing = _since([span for span in missing if span[1] != since[1] or span[0] == since[0]], since)
        if not all(_is_seen(span, since) for span in held):
            outdated.add(since.partition)
            spans += _since([span for span in held if span[:2] == since[:2]], since)
            held = [span for span in held if span[:2] != since[:2]]
    is_all_remade = bool(kafka.kept) and kafka.kept.keys() <= {span.partition for span in facts.remade}
    if outdated and (not held or outdated >= kafka.kept.keys()):
        record = FileRecord()
        held = []

    ends = {span[:2]: span.stop or 0 for span in held}
    news = _filled([*missing, *(_after(span, ends.get(span[:2], 0)) for span in spans)])
    needs_file = facts.is_restored and not is_all_remade
    is_in_kafka = not needs_file and bool(held or not record.rows) and all(map(kafka.holds, [*held, *news]))
    lack = None
    if not all(map(kafka.holds, news)) or (needs_file and not record.rows):
        lack = Lack.PRUNED if record.why_missing == "pruned" else Lack.EXPIRED
    if record.rows and not is_sound:
        lack = lack if is_in_kafka else Lack.DAMAGED
        return DayPlan(
            day, facts, None, frozenset(), [], [*held, *news], is_in_kafka, facts.unsettled or lack
        )
    file = record if record.rows else None
    return DayPlan(day, facts, file, frozenset(outdated), held, news, is_in_kafka, facts.unsettled or lack)


def hulls(spans: Iterable[OffsetSpan]) -> list[OffsetSpan]:
    """One span for each partition, around all of its own."""
    found: dict[tuple[str, int], OffsetSpan] = {}
    for span in _filled(spans):
        known = found.get(span[:2], span)
        found[span[:2]] = OffsetSpan(*span[:2], min(span[2], known[2]), max(span[3] or 0, known[3] or 0))
    return sorted(found.values())


def _is_retracted(facts: DayFacts, record: FileRecord) -> bool:
    """Since the file was written. A footer does not name the retractions topic."""
    topic_id, raw_offset = facts.retraction
    return raw_offset >= 0 and record.retraction not in ((topic_id, raw_offset), ("", raw_offset))


def _is_seen(held: OffsetSpan, since: OffsetSpan) -> bool:
    """Whether the one who made a partition anew saw these records, and so deleted any that should go."""
    return held.topic_id == since.topic_id and (
        held.partition != since.partition or held.start >= since.start
    )


def _since(spans: Iterable[OffsetSpan], since: OffsetSpan) -> list[OffsetSpan]:
    """Without what was made anew."""
    return _filled(_after(span, since.start) if span[:2] == since[:2] else span for span in spans)


def _after(span: OffsetSpan, offset: int) -> OffsetSpan:
    return span._replace(start=max(span.start, offset))


def _filled(spans: Iterable[OffsetSpan]) -> list[OffsetSpan]:
    return [span for span in spans if span.start < (span.stop or 0)]
