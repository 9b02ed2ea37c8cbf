"""One run of `nsebus archive`: each finished day that is new or has changed, and the tables."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from fnmatch import fnmatchcase
from functools import partial

from confluent_kafka import KafkaException

from nsebus.archiver.attachments import archive_attachments, prune_attachments
from nsebus.archiver.outcomes import Outcome, Remark, Written
from nsebus.archiver.parquet import write_day
from nsebus.archiver.steps import Step, next_step
from nsebus.archiver.tables import archive_table
from nsebus.archiver.writer import ArchiveWriter, FileChange, writing
from nsebus.base.clock import now, to_date, to_days, trade_date_at
from nsebus.base.errors import NsebusError, SetupError
from nsebus.base.settings import Settings
from nsebus.bus.catalogue import RAW, catalogue, is_table
from nsebus.bus.checkpoints import read_checkpoints
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import ARCHIVE_NOTE, SourceDay
from nsebus.bus.notices import DAY_INDEX
from nsebus.bus.reading import kept_ranges
from nsebus.bus.status import ATTACHMENT
from nsebus.core.groups import DECODERS, PROCESSORS, has_members, members
from nsebus.core.manifest import check_manifest
from nsebus.core.progress import wait_for_processors
from nsebus.core.provision import create_topics
from nsebus.core.writing import write_record
from nsebus.decoder.state import SourceState
from nsebus.decoder.stored import read_days
from nsebus.reader import archive_format as layout
from nsebus.reader.archive_format import DecoderMemory, Digest, FileRecord, Footer, Surveyed
from nsebus.reader.arrow import ArrowTable
from nsebus.reader.day_plan import DayPlan, Lack, hulls
from nsebus.reader.day_tables import DayReader
from nsebus.reader.days import DayCatalogue, TopicDays, ended_days, open_store, own_location
from nsebus.reader.store import ArchiveStore, DamagedFileError
from nsebus.transfer.waiting import taking_turns, wait_until_decoded

_SCRUB_DAYS = 30
"""Each file that Kafka could not give again is checked once in so many days."""


@dataclass(frozen=True)
class RunOptions:
    only: date | None = None
    partial: bool = False
    """Whether to write a day of which some is lost."""
    is_thorough: bool = True
    """False checks no file that has not changed, and reads no table unless a day was written."""
    progress: Callable[[], None] = lambda: None
    """It is called often, and may raise."""


def own_store(settings: Settings) -> ArchiveStore:
    """The archive that this prefix may write."""
    store = open_store(settings)
    if store is None:
        raise SetupError('archive.location is "none"; remove it, or set it to a folder or an S3 URL')
    is_another_prefixs = settings.archive.location and store.name == own_location(settings)
    if is_another_prefixs and store.label() is None:
        named = ArchiveStore(settings.archive.location or "", settings.archive)
        label = named.label()
        if label:
            raise SetupError(
                f"{named.name} archives the prefix {label.prefix}; "
                f"give {settings.prefix} its own archive.location"
            )
    return store


def archive(bus: Bus, options: RunOptions) -> Iterator[Outcome]:
    """It leaves word of its problems in the day index, where `status` finds it."""
    check_manifest(bus)
    create_topics(bus, [DAY_INDEX])
    store = own_store(bus.settings)
    problems = []
    try:
        with writing(store, bus.settings, options.progress) as writer:
            for outcome in _Run(bus, writer, options).outcomes():
                if isinstance(outcome, Remark) and outcome.is_problem:
                    problems.append(outcome.text)
                yield outcome
    except SetupError as error:
        problems.append(str(error))
        yield Remark(str(error))
    if problems or not options.only:
        note = json.dumps({"version": 1, "at": now(), "problems": problems[:20]}).encode()
        with suppress(NsebusError, KafkaException):
            write_record(bus, bus.topic(DAY_INDEX.name), ARCHIVE_NOTE.encode(), note)


class _Run:
    def __init__(self, bus: Bus, writer: ArchiveWriter, options: RunOptions) -> None:
        self._bus = bus
        self._writer = writer
        self._options = options
        self._today = to_days(trade_date_at(now()))
        self._catalogue = DayCatalogue(bus, writer.store)
        self._are_processors_level = True
        self._failed: set[str] = set()
        """The topics of which some day is not in the catalogue as Kafka has it."""

    def outcomes(self) -> Iterator[Outcome]:
        with taking_turns(self._bus, lambda _line: None, self._options.progress):  # no day is being repaired
            yield from self._wait_for_services()
            topics = self._catalogue.dated_topics()
        plans: defaultdict[SourceDay, list[tuple[TopicDays, DayPlan]]] = defaultdict(list)
        only = self._options.only
        for days in topics:
            self._options.progress()
            for plan in days.plans(lambda day: not only or day.trade_date == to_days(only), with_empty=True):
                plans[plan.day].append((days, plan))
        ended = ended_days(topics)
        undecoded = {day for days in topics for day in days.undecoded}
        states = self._states(day for day, own in plans.items() if self._needs_state(day, own))
        has_written = False
        for day in sorted(plans, key=lambda day: day[::-1]):
            is_over = day.trade_date < self._today or day in ended
            if only and not is_over:
                yield Remark(f"{day} is not written, as it is not over; wait for its end-of-day records")
            for outcome in self._archive_day(day, plans[day], is_over, day in undecoded, states.get(day)):
                has_written |= isinstance(outcome, Written)
                yield outcome
        yield from archive_attachments(self._bus, self._writer)
        kept = days_kept(self._bus.settings.archive.keep_days, ATTACHMENT.name)
        if self._options.is_thorough and kept < self._today:
            prune_attachments(self._writer, self._today - int(kept))
        if only or not (has_written or self._options.is_thorough):
            return
        tables = [name for name, topic in catalogue(self._bus.settings).items() if is_table(topic)]
        if self._catalogue.unrestored(tables):
            yield Remark(
                "Kafka has less than the archive, so its tables are not archived; run nsebus restore"
            )
            return
        for name in self._bus.partition_counts().keys() & tables if self._are_processors_level else ():
            try:
                yield from archive_table(self._catalogue, self._writer, name)
            except SetupError as error:
                yield Remark(str(error))
        for days in topics:
            if days.is_survey_new and days.topic.name not in self._failed:
                surveyed = Surveyed(topic_id=days.kafka.topic_id, offsets=days.unindexed_until)
                self._writer.write(layout.survey_of(days.topic.name), surveyed)
        names = [days.topic.name for days in topics]
        for pattern in self._bus.settings.archive.keep_days:
            if not any(fnmatchcase(name, pattern) for name in names):
                yield Remark(
                    f"archive.keep_days names {pattern}, which is no archived topic", is_problem=False
                )

    def _wait_for_services(self) -> Iterator[Remark]:
        """So that a day which is still on its way through them is not archived in part."""
        bus = self._bus

        def while_running(group: str) -> None:
            self._options.progress()
            if has_members(bus, group) is False and not members(bus, group):  # which names a missing right
                raise SetupError(f"the {group} are not running")

        raw = kept_ranges(bus, [(bus.raw_topic(source), 0) for source in bus.sources()])
        for source in bus.sources():
            with suppress(SetupError):  # the days that this leaves undecoded are named later
                wait_until_decoded(
                    bus, source, raw[bus.raw_topic(source), 0].stop, partial(while_running, DECODERS)
                )
        try:
            wait_for_processors(bus, partial(while_running, PROCESSORS))
        except SetupError as error:
            self._are_processors_level = False
            yield Remark(f"{error}, so what they derive will be archived next time", is_problem=False)

    def _needs_state(self, day: SourceDay, plans: Iterable[tuple[TopicDays, DayPlan]]) -> bool:
        return self._catalogue.record(day).feed is None or any(plan.news for _, plan in plans)

    def _states(self, days: Iterable[SourceDay]) -> dict[SourceDay, DecoderMemory]:
        wanted = list(days)
        found = {}
        for source, saved in read_checkpoints(self._bus, {day.source for day in wanted}, [0]).items():
            state = SourceState.of(saved.get(0))
            dates = [to_date(day.trade_date) for day in wanted if day.source == source]
            for trade_date, known in read_days(self._bus, source, state, dates).items():
                memory = DecoderMemory(
                    feed=state.feed, state=known.dump().decode(), raw_offset=known.last_raw_offset
                )
                found[SourceDay(source, to_days(trade_date))] = memory
        return found

    def _archive_day(
        self,
        day: SourceDay,
        plans: Iterable[tuple[TopicDays, DayPlan]],
        is_over: bool,
        is_undecoded: bool,
        memory: DecoderMemory | None,
    ) -> Iterator[Outcome]:
        changes: dict[str, FileChange] = {}
        notices: dict[str, Remark] = {}
        for days, plan in plans:
            name = days.topic.name
            is_waiting = is_undecoded or (days.topic.compacted and not self._are_processors_level)
            is_finished = is_over and (not is_waiting or name.startswith(RAW))
            if is_over and plan.news and not is_finished:
                waiting = f"{day} is not wholly archived, as some of it waits for the decoders or processors"
                notices["waiting"] = Remark(f"{waiting}; run nsebus status")
            try:
                change, notice = self._change(days, plan, is_finished)
            except SetupError as error:  # one topic's trouble must not cost the others their day
                stored = days.record(day) or FileRecord()
                change = FileChange(stored, _lacking(stored, plan))
                notice = Remark(str(error))
            if change:
                changes[name] = change
            elif notice:
                self._failed.add(name)
            if notice:
                notices.setdefault(str(plan.lack or name), notice)
        page = self._catalogue.record(day)
        if memory and (changes or (page.topics and not page.feed)):
            self._writer.write(layout.state_of(day), memory)
            page.feed = memory.feed
        elif not changes:
            yield from notices.values()
            return
        failures = self._writer.change_day(day, page, changes)
        self._failed.update(failures)
        for name, (before, after, draft) in changes.items():
            if name not in failures and (draft or (before.rows and not after.rows)):
                yield Written(name, day, after.rows)
        yield from (*notices.values(), *map(Remark, failures.values()))

    def _change(
        self, days: TopicDays, plan: DayPlan, is_finished: bool
    ) -> tuple[FileChange | None, Remark | None]:
        name = days.topic.name
        store = self._writer.store
        stored = days.record(plan.day) or FileRecord()
        is_due = plan.is_in_kafka or (self._today - plan.day.trade_date) % _SCRUB_DAYS == 0
        if (
            plan.file
            and self._options.is_thorough
            and is_due
            and not store.is_sound(name, plan.day, stored.digest)
        ):
            plan = days.plan(plan.day, is_damaged=True)
        step, after = next_step(
            plan,
            stored,
            days.kafka,
            is_finished=is_finished,
            is_pruned=self._is_pruned(name, plan.day),
            is_partial=self._options.partial,
        )
        change = None
        if step is Step.WRITE:
            try:
                return self._written(days, plan, stored, after), None
            except DamagedFileError:
                return self._change(days, days.plan(plan.day, is_damaged=True), is_finished)
        if after.rows and after.digest is None:
            with store.open_checked(name, plan.day, None) as file:
                after = after.model_copy(update={"digest": Digest.of(file, file.size())})
        is_catalogued = after == self._catalogue.record(plan.day).topics.get(name, FileRecord())
        if not is_catalogued or (not after.rows and plan.day in days.sizes):
            change = FileChange(stored, after)
        is_known = plan.lack in (Lack.EXPIRED, Lack.PRUNED, Lack.UNMENDED) and step is Step.LEAVE
        if not plan.lack or is_known or after.why_missing == "pruned":
            return change, None
        (incomplete,) = days.incomplete([plan])
        return change, Remark(f"{name} of {plan.day} is not written, since {plan.lack}; {incomplete.remedy}")

    def _written(self, days: TopicDays, plan: DayPlan, stored: FileRecord, after: FileRecord) -> FileChange:
        reader = DayReader(days)
        offsets = {
            span.partition: span.stop or 0 for span in after.held if span.topic_id == days.kafka.topic_id
        }
        footer = Footer(topic_id=days.kafka.topic_id, offsets=offsets, retraction=after.retraction[1])
        about_rows = stored.rows + sum(map(len, days.kafka.remainder(plan.news).values()))
        draft = self._writer.new_draft()
        with self._writer.failing(layout.file_of(days.topic.name, plan.day)):
            after = write_day(draft, reader.columns, self._paced(reader, plan), after, footer, about_rows)
        return FileChange(_lacking(stored, plan), after, draft if after.rows else None)

    def _paced(self, reader: DayReader, plan: DayPlan) -> Iterator[ArrowTable]:
        for table in reader.whole_day(plan, self._writer.progress):
            self._writer.progress()
            yield table.drop_columns("trade_date")

    def _is_pruned(self, topic: str, day: SourceDay) -> bool:
        return self._today - day.trade_date > days_kept(self._bus.settings.archive.keep_days, topic)


def _lacking(stored: FileRecord, plan: DayPlan) -> FileRecord:
    """For as long as the news are in no file, so that they are missed if Kafka is lost."""
    return stored.model_copy(update={"missing": hulls([*stored.missing, *plan.news])})


def days_kept(keep_days: Mapping[str, int], topic: str) -> float:
    """The longest pattern that matches decides."""
    patterns = [pattern for pattern in keep_days if fnmatchcase(topic, pattern)]
    return keep_days[max(patterns, key=len)] if patterns else float("inf")
