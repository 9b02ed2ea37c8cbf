"""The catalogue of days: the one answer to "is this day whole, and where is it?".

It joins the archive's own catalogue, which outlives the cluster, with the day index in Kafka.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from nsebus.base.clock import now, to_date, to_days, trade_date_at
from nsebus.base.errors import IncompleteError, SetupError
from nsebus.base.settings import Feed, Settings, parse_settings
from nsebus.base.settings.root import NO_ARCHIVE, home_path
from nsebus.bus.catalogue import DECODED, RAW, is_dated
from nsebus.bus.checkpoints import read_decoded
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import FIRST_WRITES, RESTORE_NOTE, DayIndex, IndexEntry, OffsetSpan, SourceDay
from nsebus.bus.notices import RETRACTIONS
from nsebus.bus.reading import kept_ranges, topic_ids
from nsebus.bus.retractions import Retractions, read_retractions
from nsebus.bus.topic import Topic
from nsebus.reader import archive_format as layout
from nsebus.reader.archive_format import STANDING, DayRecord, FileRecord, Surveyed
from nsebus.reader.day_plan import DayFacts, DayPlan, KeptOffsets, Lack, plan_day
from nsebus.reader.stream import TopicStream, declared_topic
from nsebus.reader.survey import decoded_days, expired_spans, survey

if TYPE_CHECKING:
    from nsebus.reader.store import ArchiveStore

_SOURCE = re.compile(r"[A-Za-z0-9][\w-]{0,63}", re.ASCII)
_DATES = range(to_days(date.max))
_S3_THREADS = 16
_DAY_BARS = "bars.1d"
_LAST_OF_A_DAY = [name for name in DECODED if name.endswith((".eod", ".end-of-feed"))]


class IncompleteDay(NamedTuple):
    """A source's trade date that a topic does not have whole."""

    source: str
    trade_date: date
    topic: str
    reason: Lack

    def __str__(self) -> str:
        return f"{self.topic} of {self.source} on {self.trade_date} is not whole, since {self.reason}"

    @property
    def remedy(self) -> str:
        return {
            Lack.REPUBLISHING: "ask again when nsebus repair has ended",
            Lack.LOADED_TWICE: "run nsebus restore",
            Lack.DAMAGED: f"put back the right copy, or {self._repair}",
        }.get(self.reason, self._repair)

    @property
    def _repair(self) -> str:
        day = f"{self.source} --date {self.trade_date}"
        reload = f"run nsebus retract {day} --yes and ingest a copy"
        return reload if self.topic.startswith(RAW) else f"run nsebus repair {day}"


def refusal(days: Sequence[IncompleteDay]) -> IncompleteError:
    first = days[0]
    others = sorted({str(day.trade_date) for day in days} - {str(first.trade_date)})
    listed = ", ".join(others) if len(others) < 6 else f"{len(others)} more days up to {others[-1]}"
    return IncompleteError(
        str(first)
        + f"; nor is it on {listed}" * bool(others)
        + f"; {first.remedy}, or ask for a partial answer to take what there is"
    )


def own_location(settings: Settings) -> str:
    return str(home_path() / "archive" / settings.prefix)


def open_store(settings: Settings) -> "ArchiveStore | None":
    """The prefix's archive, written or not. If the settings name another prefix's, it is the default one."""
    if settings.archive.location == NO_ARCHIVE:
        return None
    from nsebus.reader.store import ArchiveStore  # pyarrow is slow to import, and a live read never needs it

    store = ArchiveStore(settings.archive.location or own_location(settings), settings.archive)
    label = store.label()
    if label and label.prefix != settings.prefix:
        return ArchiveStore(own_location(settings), settings.archive)
    return store


class DayCatalogue:
    """One prefix's days, as they are when each part is first asked for. Make one for each read."""

    def __init__(self, bus: Bus | None, store: "ArchiveStore | None") -> None:
        """With no bus it speaks for the archive alone."""
        self.bus = bus
        self.store = store
        self._records: dict[SourceDay, DayRecord] = {}
        self._entries: dict[SourceDay, dict[str, IndexEntry]] = {}

    @classmethod
    def of(cls, bus: Bus, prefix: str | None = None) -> "DayCatalogue":
        """Under the bus's prefix, or another."""
        bus = bus.under(prefix)
        is_unused = not (bus.settings.archive.location or Path(own_location(bus.settings)).exists())
        return cls(bus, None if is_unused else open_store(bus.settings))

    @classmethod
    def of_archive(cls, location: str, settings: Settings) -> "DayCatalogue":
        """Of an archive alone, whichever prefix wrote it."""
        from nsebus.reader.store import ArchiveStore

        store = ArchiveStore(
            parse_settings({"archive": {"location": location}}).archive.location or "", settings.archive
        )
        if not (store.label() or any(declared_topic(f".{name}") for name in store.topics())):
            raise SetupError(f"{store.name} is no archive; give the folder that holds {layout.OWN_FOLDER}")
        return cls(None, store)

    def has_loaded(self, feed: Feed) -> bool:
        """Whether any day of this market's feed was ever loaded, and not withdrawn."""
        topics = [days for days in self.dated_topics() if days.topic.name.startswith(f"{feed}.")]
        return any(days.plans() for days in topics)

    @cached_property
    def retractions(self) -> Retractions:
        """All of them."""
        return read_retractions(self.bus) if self.bus else Retractions()

    @cached_property
    def withdrawals(self) -> Retractions:
        """Those that `retract` made. The others are of days that were decoded afresh."""
        is_needed = self.bus and self.retractions.last
        return read_retractions(self.bus, republished=False) if self.bus and is_needed else Retractions()

    @cached_property
    def index(self) -> DayIndex | None:
        # A retraction that is not in the index yet would void a file with nothing in its place.
        _ = self.withdrawals
        return DayIndex(self.bus) if self.bus else None

    @cached_property
    def catalogued(self) -> set[SourceDay]:
        """The days that have a page in the archive's catalogue."""
        return self.store.catalogued_days() - {STANDING} if self.store else set()

    @property
    def days(self) -> set[SourceDay]:
        """Each that was ever loaded, even if it was then withdrawn."""
        return self.catalogued | (self.index.days if self.index else set())

    def entries(self, day: SourceDay) -> dict[str, IndexEntry]:
        """Its entries in the day index, by writer."""
        if day not in self._entries:
            self._entries[day] = dict(self.index.entries(day)) if self.index else {}
        return self._entries[day]

    def record(self, day: SourceDay) -> DayRecord:
        """Its page in the archive's catalogue, which may be blank."""
        if day not in self._records:
            is_there = self.store and (day == STANDING or day in self.catalogued)
            found = self.store.read(DayRecord, layout.record_of(day)) if self.store and is_there else None
            self._records[day] = found or DayRecord()
        return self._records[day]

    def load_records(self, days: Iterable[SourceDay]) -> None:
        if self.store and not self.store.is_local:
            with ThreadPoolExecutor(_S3_THREADS) as pool:
                list(pool.map(self.record, self.catalogued.intersection(days)))

    def file_record(self, topic: str, day: SourceDay) -> FileRecord | None:
        """Of a file that was being replaced, the one that is there."""
        record = self.record(day).topics.get(topic)
        if record and record.former and self.store and not self.store.is_sound(topic, day, record.digest):
            return record.former
        return record

    def retraction(self, day: SourceDay, *, even_afresh: bool) -> tuple[str, int]:
        raw_offset = (self.retractions if even_afresh else self.withdrawals).last.get(day, -1)
        return ("", -1) if raw_offset < 0 else (self._retractions_id, raw_offset)

    def is_republishing(self, day: SourceDay) -> bool:
        """Until every shard has acted on the day's last marker."""
        decoders = [entry for writer, entry in self.entries(day).items() if writer.startswith("decoder")]
        last = max((entry.retraction for entry in decoders), default=-1)
        done = sum(entry.retraction == last and not entry.is_republishing for entry in decoders)
        return last >= 0 and self.index is not None and done < self.index.partitions

    def unrestored(self, tables: Sequence[str]) -> list[str]:
        """Those that Kafka has lost since they were archived."""
        if not (self.bus and self.store):
            return []
        records = self.record(STANDING).topics
        witnesses = {name: name for name in tables if name in records and records[name].rows}
        then = {name: records[name].held[0].topic_id for name in witnesses}
        if not records:  # version 1 held no tables, but knows a topic that is kept as long
            day_bars = self.store.read(Surveyed, layout.survey_of(_DAY_BARS))
            if day_bars and day_bars.days:
                witnesses = dict.fromkeys(tables, _DAY_BARS)
                then = {_DAY_BARS: day_bars.topic_id}
        ids = topic_ids(self.bus, {*witnesses, *then})
        changed = [name for name, witness in witnesses.items() if ids.get(witness) != then[witness]]
        restored = self.index.note(RESTORE_NOTE) if changed and self.index else {}
        return [name for name in changed if name not in ids or restored.get(name) != ids[name]]

    def check_restored(self, table: str) -> None:
        if self.unrestored([table]):
            raise IncompleteError(
                f"Kafka has lost {table} since it was archived; run nsebus restore, "
                "or ask for a partial answer to take what there is"
            )

    def topic(self, stream: TopicStream, *, surveys: bool = True) -> "TopicDays":
        return self.topics([stream], surveys=surveys)[0]

    def dated_topics(self, *, surveys: bool = True) -> list["TopicDays"]:
        """Each topic that is archived day by day, in Kafka or only in the archive."""
        counts = self.bus.partition_counts() if self.bus else {}
        declared = {
            name: declared_topic(f".{name}")
            for name in {*counts, *(self.store.topics() if self.store else ())}
        }
        dated = [
            topic
            for name, topic in sorted(declared.items())
            if topic and topic.name == name and is_dated(topic)
        ]
        bus = self.bus
        streams = [
            TopicStream(bus, bus.topic(t.name), t, counts[t.name]) for t in dated if bus and t.name in counts
        ]
        archived = [TopicDays(self, topic) for topic in dated if topic.name not in counts]
        return [*(self.topics(streams, surveys=surveys) if streams else ()), *archived]

    def topics(self, streams: Sequence[TopicStream], *, surveys: bool = True) -> list["TopicDays"]:
        """Without `surveys`, it leaves out what can be found only by reading the topic."""
        assert self.bus and self.index  # the index first, so that no span is beyond its topic's end
        ids = topic_ids(self.bus, [stream.topic.name for stream in streams])
        kept = kept_ranges(self.bus, [(each.name, n) for each in streams for n in range(each.partitions)])
        return [
            TopicDays(
                self,
                replace(each.topic, schema=each.schema),
                each,
                KeptOffsets(
                    ids.get(each.topic.name, ""), {n: kept[each.name, n] for n in range(each.partitions)}
                ),
                surveys,
            )
            for each in streams
        ]

    @cached_property
    def _retractions_id(self) -> str:
        return topic_ids(self.bus, [RETRACTIONS.name]).get(RETRACTIONS.name, "") if self.bus else ""


@dataclass
class TopicDays:
    """The catalogue's word on one topic, up to the end that it had when this was made."""

    catalogue: DayCatalogue
    topic: Topic
    stream: TopicStream | None = None
    kafka: KeptOffsets = field(default_factory=KeptOffsets)
    surveys: bool = True

    def plans(
        self, wants: Callable[[SourceDay], bool] = lambda _: True, *, with_empty: bool = False
    ) -> list[DayPlan]:
        """For each wanted day of which it has, or had, any record. They are in order of date."""
        known = {*self.catalogue.days, *self.sizes, *self.surveyed, *self._last_survey.days}
        days = [day for day in known if is_nameable(day) and wants(day)]
        self.catalogue.load_records(days)
        plans = (self.plan(day) for day in sorted(days, key=lambda day: day[::-1]))
        return [plan for plan in plans if not plan.is_empty or (with_empty and self.record(plan.day))]

    def plan(self, day: SourceDay, *, is_damaged: bool = False) -> DayPlan:
        record = self.record(day)
        size = record.digest.size if record and record.digest else self.sizes.get(day, -1)
        is_sound = not is_damaged and size == self.sizes.get(day)
        plan = plan_day(
            day, self.kafka, self._facts(day), record, is_sound=is_sound, is_compacted=self.topic.compacted
        )
        is_unfinished = record is not None and record.why_missing == "unfinished"
        if is_unfinished and not self.stream and day.trade_date >= to_days(trade_date_at(now())):
            return plan._replace(news=[], lack=None)
        return plan

    def record(self, day: SourceDay) -> FileRecord | None:
        """The catalogue's, or else one that is made from the file."""
        record = self.catalogue.file_record(self.topic.name, day)
        if record is None and self.catalogue.store and day in self.sizes:
            with suppress(IncompleteError):
                return self.catalogue.store.record_from_footer(self.topic.name, day)
        if record is None and (day in self.sizes or day in self._last_survey.days):
            return FileRecord(missing=[OffsetSpan("unknown", 0, 0, 1)])
        return record

    def incomplete(self, plans: Iterable[DayPlan]) -> list[IncompleteDay]:
        return [
            IncompleteDay(plan.day.source, to_date(plan.day.trade_date), self.topic.name, plan.lack)
            for plan in plans
            if plan.lack
        ]

    @cached_property
    def sizes(self) -> dict[SourceDay, int]:
        return self.catalogue.store.sizes(self.topic.name) if self.catalogue.store else {}

    @cached_property
    def retractions(self) -> Retractions:
        """Those that cover its records, in the offsets that they have."""
        if self.stream is None or not self.catalogue.retractions.last or not self.stream.can_be_withdrawn:
            return Retractions()
        if self.topic.schema is None:
            return read_retractions(self.stream.bus, self.stream.prefix, raw=True)
        return self.catalogue.retractions

    @cached_property
    def unindexed_until(self) -> dict[int, int]:
        """By partition, the offset from which the day index speaks."""
        stops = {number: kept.stop for number, kept in self.kafka.kept.items()}
        for span in DayFacts.of(self.topic.name, [*self.catalogue.entries(FIRST_WRITES).values()]).spans:
            if span.topic_id == self.kafka.topic_id:
                stops[span.partition] = min(span.start, stops[span.partition])
        return stops

    @property
    def is_survey_new(self) -> bool:
        """Whether it has read records that the archive's catalogue does not account for."""
        return any(self._unsurveyed.values()) or bool(self.stream and self._last_survey.days)

    @cached_property
    def undecoded(self) -> Mapping[SourceDay, list[OffsetSpan]]:
        """Of a raw topic, the spans that the decoders have yet to read."""
        if not (self.stream and self.surveys and self.topic.schema is None and self.kafka.kept[0]):
            return {}
        decoded = read_decoded(
            self.catalogue.bus or self.stream.bus, self.topic.name.removeprefix(RAW)
        ).offset
        return survey(self.stream, self.kafka, {0: range(decoded, self.kafka.kept[0].stop)}, self.retractions)

    @cached_property
    def surveyed(self) -> Mapping[SourceDay, list[OffsetSpan]]:
        """The spans of the records that the day index lacks, such as those from before it was begun."""
        if not (self.stream and self.surveys):
            return {}
        # Version 1 had no digests, so any of its files may be an older copy.
        is_doubted = bool(self._last_survey.days)
        found = survey(self.stream, self.kafka, self._unsurveyed, self.retractions, from_start=is_doubted)
        cut = expired_spans(self.kafka, self._unsurveyed)
        if cut and self.catalogue.bus:
            found |= {
                day: cut for day in decoded_days(self.catalogue.bus, self.topic) if self._is_gone(day, found)
            }
        return {day: [*found.get(day, ()), *self.undecoded.get(day, ())] for day in {*found, *self.undecoded}}

    def _is_gone(self, day: SourceDay, kept: Iterable[SourceDay]) -> bool:
        """Whether a day from before the index lies after the archive's last, and before Kafka's first."""
        last = max((each for each in self.sizes if each.source == day.source), default=None)
        first = min((each for each in kept if each.source == day.source), default=None)
        return not self.catalogue.entries(day) and (not last or day > last) and (not first or day < first)

    @property
    def _unsurveyed(self) -> dict[int, range]:
        done = self._last_survey.offsets if self._last_survey.topic_id == self.kafka.topic_id else {}
        return {number: range(done.get(number, 0), stop) for number, stop in self.unindexed_until.items()}

    @cached_property
    def _last_survey(self) -> Surveyed:
        store = self.catalogue.store
        return (store and store.read(Surveyed, layout.survey_of(self.topic.name))) or Surveyed()

    def _facts(self, day: SourceDay) -> DayFacts:
        catalogue = self.catalogue
        entries = list(catalogue.entries(day).values())
        facts = DayFacts.of(self.topic.name, entries)
        facts.spans += self.surveyed.get(day, ())
        is_decoded = self.topic.compacted or (self.stream is not None and self.stream.can_be_withdrawn)
        if not is_decoded:  # a receiver wrote it, so no load or retraction concerns it
            return DayFacts(facts.spans, facts.remade, is_restored=facts.is_restored)
        facts.retraction = catalogue.retraction(day, even_afresh=self.topic.schema is not None)
        if self.topic.schema and catalogue.is_republishing(day):
            facts.unsettled = Lack.REPUBLISHING
        elif self.topic.compacted and any(entry.is_unmended for entry in entries):
            facts.unsettled = Lack.UNMENDED
        return facts


def from_first_whole(plans: Sequence[DayPlan], *, is_never_quiet: bool) -> Sequence[DayPlan]:
    """Without the dates before the first whole one. If none is whole, a busy topic keeps them all."""
    gone = (Lack.EXPIRED, Lack.PRUNED)
    holes = {plan.day.trade_date for plan in plans if plan.lack in gone}
    first = min((plan.day.trade_date for plan in plans if plan.day.trade_date not in holes), default=None)
    if first is None:
        return plans if is_never_quiet else []
    return [plan for plan in plans if plan.day.trade_date >= first]


def ended_days(topics: Iterable[TopicDays]) -> set[SourceDay]:
    """Of today and later, those whose end-of-day records have come."""
    today = to_days(trade_date_at(now()))
    last = [days for days in topics if days.topic.name in _LAST_OF_A_DAY]
    return {plan.day for days in last for plan in days.plans(lambda day: day.trade_date >= today)}


def is_nameable(day: tuple[str, int]) -> bool:
    """A source's name and a trade date become a path, and anyone may write to a topic."""
    return bool(_SOURCE.fullmatch(day[0] or "")) and day[1] in _DATES
