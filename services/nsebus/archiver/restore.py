"""`nsebus restore`: fills a cluster from the archive. Each step looks first, so it may run again at any time.

Quotes and intraday bars stay in the archive, where every reader finds them. The decoders are told what they
had seen of each day, and the processors derive the current values anew from the records that decide them.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence

from nsebus.archiver.copying import copy_archive
from nsebus.archiver.republishing import Republisher
from nsebus.archiver.seeding import Seeder
from nsebus.archiver.writer import writing
from nsebus.base.clock import now, to_date
from nsebus.base.errors import IncompleteError, SetupError
from nsebus.base.settings import Feed
from nsebus.bus.catalogue import RAW, catalogue, is_table
from nsebus.bus.checkpoints import GENERATION_STRIDE
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import RESTORE_NOTE, SourceDay
from nsebus.bus.notices import DAY_INDEX
from nsebus.bus.raw import Action, Raw, Receipt, RestoredDay, unpack_receipt
from nsebus.bus.reading import topic_ids
from nsebus.core.groups import PROCESSORS
from nsebus.core.progress import wait_for_processors
from nsebus.core.provision import provision
from nsebus.core.writing import write_record
from nsebus.feeds.catalogue import SPEC_BY_TOPIC, SPECS
from nsebus.reader.archive_format import DecoderMemory, FileRecord, state_of
from nsebus.reader.day_plan import DayPlan
from nsebus.reader.day_tables import DayReader
from nsebus.reader.days import DayCatalogue, TopicDays, open_store
from nsebus.transfer.ingest import ingest
from nsebus.transfer.replay.history import last_master
from nsebus.transfer.replay.run import check_outside
from nsebus.transfer.waiting import Tell, needing, taking_turns, wait_until_decoded

Files = dict[str, tuple[TopicDays, DayPlan]]
"""A day's files in the archive, by topic."""

_MASTER_DAYS = 5
"""How far back a Snapshot master is looked for."""


def restore(bus: Bus, location: str | None, say: Tell, warn: Tell) -> bool:
    """From the prefix's own archive, or another. Says whether all that the archive has is restored."""
    own = open_store(bus.settings)
    archive = DayCatalogue.of_archive(location, bus.settings) if location else DayCatalogue(None, own)
    if archive.store is None or not (location or archive.store.label()):
        raise SetupError(f"the prefix {bus.settings.prefix} has no archive; name one with --from")
    label = archive.store.label()
    if label:
        check_outside(label.prefix, bus.settings)
    provision(bus)
    work = _Restore(bus, archive, say, warn)
    with taking_turns(bus, warn):
        work.run()
    if own and own.name != archive.store.name:
        with writing(own, bus.settings, lambda: None) as writer:
            say(f"Copied {copy_archive(archive, writer, work.report):,} files to {own.name}.")
    return not work.problems


class _Restore:
    def __init__(self, bus: Bus, archive: DayCatalogue, say: Tell, warn: Tell) -> None:
        self.problems = 0
        self._bus = bus
        self._archive = archive
        self._say = say
        self._warn = warn
        found: defaultdict[SourceDay, Files] = defaultdict(dict)
        for days in archive.dated_topics():
            for plan in days.plans():
                found[plan.day][days.topic.name] = days, plan
        # A day of which nothing was archived stays unknown, so that it can simply be loaded again.
        self._days = {day: own for day, own in found.items() if any(plan.file for _, plan in own.values())}

    def report(self, problem: str) -> None:
        self.problems += 1
        self._warn(problem)

    def run(self) -> None:
        bus = self._bus
        live = DayCatalogue(bus, self._archive.store)
        days = sorted((day for day in self._days if self._feed(day)), key=lambda day: day[::-1])
        withdrawn = {day for day in days if self._is_withdrawn(live, day)}
        days = [day for day in days if day not in withdrawn]
        replayed = [day for day in days if self._needs_replay(live, day)]
        left = [day for day in days if day not in replayed]
        unknown = [day for day in left if not _is_known(live, day)]
        markets = [day for day in left if SPECS[self._feed(day) or "fo"].market]

        seeder = Seeder(bus, self._archive, self.report)
        seeder.announce([day for day in unknown if day in markets])
        self._wait_for_processors()
        self._mark(unknown, replayed)
        newest = {day.source: day for day in markets}
        seeder.send([(day, self._days[day]) for day in newest.values()])
        self._wait_for_processors()
        self._say(f"The current values are back, as of {max(newest.values(), default='the archive')}.")

        live = DayCatalogue(bus, self._archive.store)
        raced = [day for day in unknown if day in markets and self._needs_replay(live, day)]
        self._mark([], raced)
        republisher = Republisher(bus)
        republished = self._republish(republisher, days)
        republisher.close()
        seeder.send([(day, self._days[day]) for day in markets])
        self._wait_for_processors()
        tables = [name for name, topic in catalogue(bus.settings).items() if is_table(topic)]
        for name in DayCatalogue(bus, self._archive.store).unrestored(tables):
            republished += republisher.table(self._archive, name)
        write_record(
            bus, bus.topic(DAY_INDEX.name), RESTORE_NOTE.encode(), json.dumps(topic_ids(bus, tables)).encode()
        )
        self._say(
            f"Restored {len(days):,} days: {len(replayed) + len(raced):,} were decoded again, "
            f"and {republished:,} records that are kept for ever were put back."
        )

    def _feed(self, day: SourceDay) -> Feed | None:
        """Version 1 did not say, but its topics do."""
        topics = [name for name in self._days[day] if name in SPEC_BY_TOPIC]
        known = self._archive.record(day).feed
        if known or not topics:
            return known
        configured = self._bus.settings.sources.get(day.source)
        fitting = [
            feed for feed, spec in SPECS.items() if set(topics) <= {m.topic for m in spec.messages.values()}
        ]
        return (
            configured.feed
            if configured
            else next((feed for feed in fitting if feed == day.source), fitting[0])
        )

    def _decoded_files(self, day: SourceDay) -> list[FileRecord]:
        plans = (plan for name, (_, plan) in self._days[day].items() if name in SPEC_BY_TOPIC)
        return [plan.file for plan in plans if plan.file]

    def _is_withdrawn(self, live: DayCatalogue, day: SourceDay) -> bool:
        """Since it was archived, so that Kafka's word on it is the newer."""
        retraction = live.retraction(day, even_afresh=True)
        files = self._decoded_files(day)
        return retraction[1] >= 0 and all(file.retraction[1] != retraction[1] for file in files)

    def _load(self, day: SourceDay) -> str | None:
        files = self._decoded_files(day)
        return files[0].load if files else ""

    def _needs_replay(self, live: DayCatalogue, day: SourceDay) -> bool:
        """Whether its raw records go through the decoders: filings, and a day decoded never or twice."""
        entry = live.entries(day).get("decoder-0")
        loads = {file.load for file in self._decoded_files(day)}
        is_loaded_twice = bool(entry and entry.load and loads - {entry.load, entry.includes})
        _, raw = self._days[day].get(RAW + day.source, (None, None))
        if raw and raw.file and not raw.lack:
            is_filing = not SPECS[self._feed(day) or "fo"].market
            was_decoded = bool(loads)
            return is_loaded_twice or ((is_filing or not was_decoded) and not _is_known(live, day))
        if is_loaded_twice:
            self.report(
                f"{day} was loaded again, and the archive lacks its raw records; load all of it, "
                f"and run nsebus repair {day.source} --date {to_date(day.trade_date)} --afresh"
            )
        return False

    def _mark(self, unknown: Sequence[SourceDay], replayed: Sequence[SourceDay]) -> None:
        """Tells the decoders of these days, and waits for them."""
        for source in sorted({day.source for day in (*unknown, *replayed)}):
            own = [day for day in self._days if day.source == source and self._feed(day)]
            feed = self._feed(own[0]) or "fo"
            written = ingest(self._bus, source, feed, self._markers(feed, own, unknown, replayed))
            wait_until_decoded(self._bus, source, written.stop)

    def _markers(
        self,
        feed: Feed,
        own: Sequence[SourceDay],
        unknown: Sequence[SourceDay],
        replayed: Sequence[SourceDay],
    ) -> Iterator[Raw]:
        def marker(day: SourceDay, restored: RestoredDay) -> Raw:
            return Raw(
                Receipt(feed, to_date(day.trade_date), now(), "restore", action=Action.RESTORE),
                restored.pack(),
            )

        days = sorted(own)
        last_offset = max((memory.raw_offset for memory in map(self._memory, days) if memory), default=0)
        generation = last_offset // GENERATION_STRIDE + 1
        for day in (day for day in days if day in unknown):
            memory = self._memory(day)
            topics = list(self._days[day])
            yield marker(
                day, RestoredDay(state=memory.state if memory else None, topics=topics, generation=generation)
            )
        if SPECS[feed].is_files and SPECS[feed].files.has_master:  # tomorrow's tokens are named by it
            recent = (day for day in reversed(days[-_MASTER_DAYS:]) if day in unknown and self._memory(day))
            yield from next(filter(None, (last_master(self._raws(day)) for day in recent)), ())
        for day in (day for day in days if day in replayed):
            yield marker(day, RestoredDay(generation=generation))
            problems = self.problems
            yield from self._raws(day)
            if self.problems == problems:
                yield marker(day, RestoredDay(includes=self._load(day)))

    def _memory(self, day: SourceDay) -> DecoderMemory | None:
        assert self._archive.store
        return self._archive.store.read(DecoderMemory, state_of(day))

    def _raws(self, day: SourceDay) -> Iterator[Raw]:
        if RAW + day.source not in self._days[day]:
            return
        days, plan = self._days[day][RAW + day.source]
        try:
            for table in DayReader(days).from_file(plan):
                for header, data in zip(table["header"].to_pylist(), table["data"].to_pylist(), strict=True):
                    yield Raw(unpack_receipt(header), data)
        except IncompleteError as error:
            self.report(str(error))

    def _republish(self, republisher: Republisher, days: Sequence[SourceDay]) -> int:
        """The topics that are kept for ever, but for what the decoders have just made again."""
        live = DayCatalogue(self._bus, self._archive.store)
        kept = [
            each for each in live.dated_topics() if each.stream and each.topic.schema and not each.topic.days
        ]
        count = 0
        for day in days:
            plans = [(each, each.plan(day)) for each in kept if each.topic.name in self._days[day]]
            wanted = [
                (each, plan) for each, plan in plans if plan.file and plan.held and not plan.is_in_kafka
            ]
            try:
                count += republisher.day(day, wanted)
            except IncompleteError as error:
                self.report(str(error))
        return count

    def _wait_for_processors(self) -> None:
        wait_for_processors(self._bus, needing(self._bus, PROCESSORS, self._warn, "take in what is restored"))


def _is_known(live: DayCatalogue, day: SourceDay) -> bool:
    """Whether the decoders have met the day: loaded, restored or withdrawn."""
    entry = live.entries(day).get("decoder-0")
    return bool(entry and (entry.spans or entry.restored or entry.retraction >= 0))
