"""Puts one source's trade date right in place: `nsebus repair` and `nsebus retract`."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from itertools import chain

from confluent_kafka import Message

from nsebus.base.clock import now, to_days
from nsebus.base.errors import SetupError
from nsebus.base.text import suggest
from nsebus.bus.catalogue import DECODED, RAW, catalogue
from nsebus.bus.checkpoints import read_checkpoints
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import SourceDay
from nsebus.bus.derived import derived_topics
from nsebus.bus.notices import DEAD_LETTER
from nsebus.bus.raw import Action, Raw, Receipt
from nsebus.bus.reading import Partition, kept_ranges, read_ranges
from nsebus.bus.records import records_of
from nsebus.bus.retractions import read_retractions
from nsebus.bus.topic import Topic
from nsebus.core.dead_letters import outstanding
from nsebus.core.groups import DECODERS, PROCESSORS
from nsebus.core.progress import wait_for_processors
from nsebus.core.provision import provision
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.markers import apply_marker
from nsebus.decoder.state import SourceState
from nsebus.decoder.stored import RawHistory, StoredDays
from nsebus.feeds.catalogue import SPECS
from nsebus.reader.day_plan import Lack
from nsebus.reader.days import DayCatalogue, IncompleteDay, refusal
from nsebus.reader.messages import rows
from nsebus.reader.plan import make_plan
from nsebus.reader.selection import Selection
from nsebus.reader.stream import find_stream
from nsebus.transfer.ingest import ingest
from nsebus.transfer.replay.history import history
from nsebus.transfer.waiting import Tell, needing, wait_until_decoded


@dataclass
class Changes:
    """What a marker did, or would do. Counts are by topic."""

    published: Counter[str] = field(default_factory=Counter)
    derived: Counter[str] = field(default_factory=Counter)
    tombstones: Counter[str] = field(default_factory=Counter)


class LoadedDay:
    """One source's trade date as the topics hold it now."""

    def __init__(self, bus: Bus, source: str, day: date, tell: Tell = lambda _line: None) -> None:
        """Waits until all that the source has received is decoded. `tell` hears what a long wait is for."""
        if source not in (known := bus.sources()):
            raise SetupError(f"no source is named {source!r}; {suggest(source, known)}")
        provision(bus)
        self.source = source
        self.day = day
        self._bus = bus
        self._tell = tell
        self._raw = bus.raw_topic(source), 0
        self._kept = kept_ranges(bus, [self._raw])[self._raw]
        self._wait_for_decoders(self._kept.stop, f"decode what {source} has received")
        self._checkpoint = read_checkpoints(bus, [source], [0])[source].get(0)
        self._history = RawHistory(bus, source)
        decoder = self._decoder()
        self._state = decoder.known_day(day)
        self._is_forgotten = not self._state and decoder.state.has_dropped(day)
        self._base = decoder.raw_offset_base
        self.letters = self.dead_letters()
        self._catalogue = DayCatalogue.of(bus)
        plans = {
            days.topic.name: (days, days.plan(SourceDay(source, to_days(day))))
            for days in self._catalogue.dated_topics()
        }
        self._plans = {name: (days, plan) for name, (days, plan) in plans.items() if not plan.is_empty}
        masters = [file.offsets for each, file in sorted(decoder.state.masters.items()) if each <= day]
        self._has_lost_master = bool(masters) and min(masters[-1]) < self._kept.start
        self.is_empty = not (
            self._state or self._is_forgotten or self.letters or self._plans.keys() & DECODED
        )
        was_retracted = (source, to_days(day)) in read_retractions(bus).last
        if not decoder.state.feed or (self.is_empty and not was_retracted):
            if self._plans:
                raise SetupError(f"the decoders do not know {source} on {day}; run nsebus restore")
            recent = ", ".join(map(str, sorted(decoder.state.days))) or "none"
            raise SetupError(f"source {source} has nothing of {day}; its recent trade dates are: {recent}")
        self._spec = SPECS[decoder.state.feed]
        self._topics = sorted({layout.topic for layout in self._spec.messages.values()})

    def dead_letters(self) -> Counter[str]:
        """Those outstanding, by reason."""
        return Counter(letter["reason"] for _, letter in outstanding(self._bus, self.source, self.day))

    def records(self) -> Counter[str]:
        """How many decoded records are kept and not withdrawn."""
        selection = Selection(trade_date=self.day, source=self.source, partial=True)
        streams = [days.stream for name, (days, _) in self._plans.items() if name in DECODED and days.stream]
        plans = [make_plan(stream, selection, catalogue=self._catalogue) for stream in streams]
        return +Counter({plan.stream.topic.name: sum(1 for _ in rows(plan, ())) for plan in plans})

    def needs_decoding_afresh(self) -> bool:
        """Whether Kafka has dropped something that a repair in place would need."""
        needed = {*DECODED, DEAD_LETTER.name, *[RAW + self.source] * bool(self.letters)}
        return self._is_forgotten or any(
            not self._plans[name][1].is_in_kafka for name in needed & self._plans.keys()
        )

    @property
    def is_raw_in_kafka(self) -> bool:
        """If not, the day is copied back from the archive. Raises unless its raw records are whole."""
        days, plan = self._plans.get(RAW + self.source, (None, None))
        first = self._state.first_raw_offset if self._state else None
        has_expired = first is not None and first - self._base < self._kept.start
        if days and plan and plan.lack:
            raise refusal(days.incomplete([plan]))
        if plan is None or (has_expired and not plan.file):
            raise refusal([IncompleteDay(self.source, self.day, RAW + self.source, Lack.EXPIRED)])
        return plan.is_in_kafka and not self._has_lost_master

    def try_out(self, action: Action) -> Changes:
        """Runs the decoders' own code on a copy of their state, with this command's settings."""
        decoder = self._decoder()
        changes = Changes()
        outputs = decoder.outlet.outputs
        prefix = self._bus.topic("")
        for _ in apply_marker(decoder, self._marker(action)._replace(offset=self._kept.stop), self._history):
            changes.published.update(topic.removeprefix(prefix) for topic, *_ in outputs)
            outputs.clear()
        changes.published = Counter({t: n for t, n in changes.published.items() if t in DECODED})
        return changes

    def apply(self, action: Action) -> Changes:
        """Records the marker, and returns once the derived topics have changed. Call it in a turn."""
        bus = self._bus
        derived = [topic.name for topic in derived_topics(bus.settings) if topic.schema]
        self._wait_for_processors("finish earlier work")  # or it would be counted as this command's
        before = self._ends([*self._topics, *derived])
        raws: Iterable[Raw] = [self._marker(action)]
        if action is Action.REPUBLISH and not self.is_raw_in_kafka:
            raws = chain(self._copy(), [self._marker(action)._replace(data=b"%d" % self._kept.stop)])
        marked_at = ingest(bus, self.source, self._spec.name, raws).stop - 1
        self._wait_for_decoders(marked_at + 1, f"{action} the day")
        self._wait_for_processors("rebuild what is derived from the day")
        after = self._ends([*self._topics, *derived])
        other_days = self._days_fed_meanwhile() - {self.day}
        changes = Changes()
        for name in (*self._topics, *derived):
            topic = catalogue(bus.settings)[name]
            new = {at: range(before[at].stop, after[at].stop) for at in before if at[0] == bus.topic(name)}
            messages = read_ranges(bus, new)
            if name in derived:
                self._count_derived(topic, messages, other_days, changes)
                continue
            own = (self.source, self._base + marked_at)
            for _, record in records_of(bus, topic, messages):
                changes.published[name] += (record["source"], record["raw_offset"]) == own
        return Changes(+changes.published, +changes.derived, +changes.tombstones)

    def _count_derived(
        self, topic: Topic, messages: Iterable[Message], other_days: set[date], changes: Changes
    ) -> None:
        """Each key once. One may go back to another day's value, so only `other_days` are left out."""
        last = {message.key() or b"": message for message in messages}
        written = [message for message in last.values() if message.value() is not None]
        for _, record in records_of(self._bus, topic, written):
            is_own = record["source"] == self.source and record["trade_date"] not in other_days
            changes.derived[topic.name] += is_own
        for key, message in last.items():
            if message.value() is None:
                changes.tombstones[topic.name] += self._may_have_removed(topic, key.decode(errors="replace"))

    def _may_have_removed(self, topic: Topic, key: str) -> bool:
        """A filing's key names no source, and a bar's ends in its start."""
        if not self._spec.market:
            return not topic.partitioned
        is_of_day = not topic.name.startswith("bars.") or f"|{self.day}" in key
        return topic.partitioned and key.startswith(f"{self.source}|") and is_of_day

    def _days_fed_meanwhile(self) -> set[date]:
        end = kept_ranges(self._bus, [self._raw])[self._raw].stop
        return {each.receipt.trade_date for each in self._history.raws(range(self._kept.stop, end))}

    def _wait_for_decoders(self, raw_end_offset: int, work: str) -> None:
        check = needing(self._bus, DECODERS, self._tell, work)
        wait_until_decoded(self._bus, self.source, raw_end_offset, check)

    def _wait_for_processors(self, work: str) -> None:
        wait_for_processors(self._bus, needing(self._bus, PROCESSORS, self._tell, work))

    def _decoder(self) -> SourceDecoder:
        bus = self._bus
        source = self.source
        state = SourceState.of(self._checkpoint)
        days = StoredDays(bus, source, 0)
        decoder = SourceDecoder(bus.settings, source, bus.schemas, self._history.recall, state, days)
        decoder.raw_offset_base = self._checkpoint.raw_offset_base if self._checkpoint else 0
        return decoder

    def _marker(self, action: Action) -> Raw:
        return Raw(Receipt(self._spec.name, self.day, now(), action.value, action=action), b"")

    def _copy(self) -> Iterator[Raw]:
        """Until its marker follows, it changes nothing. So a kill half-way loses nothing."""
        plan = make_plan(find_stream(self._bus, RAW + self.source), Selection(trade_date=self.day))
        for raw in history(plan, lambda _done, _total: None):
            yield raw._replace(receipt=raw.receipt._replace(action=Action.COPY))

    def _ends(self, topics: Iterable[str]) -> dict[Partition, range]:
        counts = self._bus.partition_counts()
        return kept_ranges(self._bus, [(self._bus.topic(t), n) for t in topics for n in range(counts[t])])
