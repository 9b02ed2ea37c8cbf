"""Puts one source's trade date right in place: `nsebus repair` and `nsebus retract`."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date

from confluent_kafka import Message

from nsebus.base.clock import DAY, now, to_days
from nsebus.base.errors import SetupError
from nsebus.base.text import suggest
from nsebus.bus.catalogue import DECODED, catalogue
from nsebus.bus.checkpoints import read_checkpoints
from nsebus.bus.cluster import Bus
from nsebus.bus.dead_letters import outstanding
from nsebus.bus.derived import derived_topics
from nsebus.bus.provision import provision
from nsebus.bus.raw import Action, Raw, Receipt
from nsebus.bus.reader.messages import rows
from nsebus.bus.reader.plan import make_plan
from nsebus.bus.reader.selection import Selection
from nsebus.bus.reader.stream import find_stream
from nsebus.bus.reading import Partition, kept_ranges, published_since, read_ranges
from nsebus.bus.records import records_of
from nsebus.bus.retractions import read_retractions
from nsebus.bus.topic import Topic
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.markers import apply_marker, offsets_of_day
from nsebus.decoder.state import SourceState
from nsebus.decoder.stored import RawHistory, StoredDays
from nsebus.feeds.catalogue import SPECS
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_decoded, wait_until_flushed


@dataclass
class Changes:
    """What a marker did, or would do. Counts are by topic."""

    published: Counter[str] = field(default_factory=Counter)
    derived: Counter[str] = field(default_factory=Counter)
    tombstones: Counter[str] = field(default_factory=Counter)


class LoadedDay:
    """One source's trade date as the topics hold it now."""

    def __init__(self, bus: Bus, source: str, day: date) -> None:
        """Waits until all that the source has received is decoded."""
        if source not in (known := bus.sources()):
            raise SetupError(f"no source is named {source!r}; {suggest(source, known)}")
        provision(bus)
        self._bus, self._source, self._day = bus, source, day
        self._raw = bus.raw_topic(source), 0
        self._kept = kept_ranges(bus, [self._raw])[self._raw]
        wait_until_decoded(bus, source, self._kept.stop)
        self._checkpoint = read_checkpoints(bus, [source], [0])[source].get(0)
        self._history = RawHistory(bus, source)
        decoder = self._decoder()
        self._state = decoder.known_day(day)
        self._is_forgotten = not self._state and decoder.state.has_dropped(day)
        self._offsets = offsets_of_day(decoder, day, self._kept.stop)
        self._base = decoder.raw_offset_base
        self.letters = self.dead_letters()
        self.is_empty = not (self._state or self._is_forgotten or self.letters)
        was_retracted = (source, to_days(day)) in read_retractions(bus).last
        if not decoder.state.feed or (self.is_empty and not was_retracted):
            recent = ", ".join(map(str, sorted(decoder.state.days))) or "none"
            raise SetupError(f"source {source} has nothing of {day}; its recent trade dates are: {recent}")
        self._spec = SPECS[decoder.state.feed]
        self._topics = sorted({layout.topic for layout in self._spec.messages.values()})

    def dead_letters(self) -> Counter[str]:
        """Those outstanding, by reason."""
        return Counter(letter["reason"] for _, letter in outstanding(self._bus, self._source, self._day))

    def records(self, topics: Iterable[str] | None = None) -> Counter[str]:
        """How many decoded records are kept and not withdrawn."""
        selection = Selection(trade_date=self._day, source=self._source)
        kept = self._ends(topics or self._topics)
        filled = {topic.removeprefix(self._bus.topic("")) for (topic, _), span in kept.items() if span}
        plans = {name: make_plan(find_stream(self._bus, name), selection) for name in filled}
        return +Counter({name: sum(1 for _ in rows(plan, ())) for name, plan in plans.items()})

    def needs_decoding_afresh(self) -> bool:
        """Whether only the raw topic still has all of it."""
        if self._is_forgotten:
            return True
        if not (doubtful := self._topics_that_may_have_expired()):
            return False
        whole, mended = self.try_out(Action.REPUBLISH).published, self.try_out(Action.REPAIR).published
        kept = self.records(doubtful) + mended
        return any(kept[topic] < whole[topic] for topic in doubtful)

    def check_raw_is_whole(self) -> None:
        first = self._state.first_raw_offset if self._state else None
        has_expired = first is not None and first - self._base < self._kept.start
        if has_expired or not any(each.receipt.trade_date == self._day for each in self._raws()):
            raise SetupError(
                f"{self._raw[0]} no longer holds all of {self._day}, so it cannot be decoded afresh; "
                f"run nsebus retract {self._source} --date {self._day} --yes, and ingest a copy of the day"
            )

    def try_out(self, action: Action) -> Changes:
        """Runs the decoders' own code on a copy of their state, with this command's settings."""
        decoder, changes = self._decoder(), Changes()
        outputs, prefix = decoder.outlet.outputs, self._bus.topic("")
        for _ in apply_marker(decoder, self._marker(action)._replace(offset=self._kept.stop), self._history):
            changes.published.update(topic.removeprefix(prefix) for topic, *_ in outputs)
            outputs.clear()
        changes.published = Counter({t: n for t, n in changes.published.items() if t in DECODED})
        return changes

    def apply(self, action: Action) -> Changes:
        """Records the marker, and returns once the derived topics have changed."""
        bus, changes, topics = self._bus, Changes(), catalogue(self._bus.settings)
        derived = [topic.name for topic in derived_topics(bus.settings) if topic.schema]
        before = self._ends([*self._topics, *derived])
        marked_at = ingest(bus, self._source, self._spec.name, [self._marker(action)]).start
        wait_until_flushed(bus, self._source, marked_at + 1)
        after = self._ends([*self._topics, *derived])
        new = {at: range(before[at].stop, after[at].stop) for at in before}
        own, raw_offset = (self._source, self._day), self._base + marked_at
        for name in {topic.removeprefix(bus.topic("")) for (topic, _), span in new.items() if span}:
            messages = read_ranges(bus, {at: span for at, span in new.items() if at[0] == bus.topic(name)})
            for _, record in records_of(
                bus, topics[name], self._without_tombstones(topics[name], messages, changes)
            ):
                if name in derived:
                    changes.derived[name] += (record["source"], record["trade_date"]) == own
                else:
                    changes.published[name] += (record["source"], record["raw_offset"]) == (
                        own[0],
                        raw_offset,
                    )
        return Changes(+changes.published, +changes.derived, +changes.tombstones)

    def _without_tombstones(
        self, topic: Topic, messages: Iterable[Message], changes: Changes
    ) -> Iterator[Message]:
        """Counts this source's. A filing's key names no source, so any is taken for a Corporate source's."""
        start = f"{self._source}|".encode() if topic.partitioned else b""
        for message in messages:
            if message.value() is not None:
                yield message
            elif topic.partitioned == bool(self._spec.market):
                changes.tombstones[topic.name] += (message.key() or b"").startswith(start)

    def _decoder(self) -> SourceDecoder:
        bus, source, state = self._bus, self._source, SourceState.of(self._checkpoint)
        days = StoredDays(bus, source, 0)
        decoder = SourceDecoder(bus.settings, source, bus.schemas, self._history.recall, state, days)
        decoder.raw_offset_base = self._checkpoint.raw_offset_base if self._checkpoint else 0
        return decoder

    def _marker(self, action: Action) -> Raw:
        return Raw(Receipt(self._spec.name, self._day, now(), action.value, action=action), b"")

    def _raws(self) -> Iterator[Raw]:
        return (each for each in self._history.raws(self._offsets) if not each.receipt.action)

    def _topics_that_may_have_expired(self) -> list[str]:
        """Those with a partition that has lost records, and keeps none from before the day was received."""
        first = next((each for each in self._raws() if each.receipt.trade_date == self._day), None)
        if first is None:
            return []
        message = next(read_ranges(self._bus, {self._raw: range(first.offset, first.offset + 1)}))
        received, topics = message.timestamp()[1] * 1000, self._topics
        is_recent = received > now() - self._bus.settings.kafka.retention.decoded_days * DAY
        if is_recent and (quotes := self._spec.topic("quote")):  # a quiet topic is empty on most days
            topics = [quotes]
        kept = {at: span for at, span in self._ends(topics).items() if span.start}
        since = published_since(self._bus, kept, received)
        prefix = self._bus.topic("")
        return sorted({at[0].removeprefix(prefix) for at in kept if since[at].start == kept[at].start})

    def _ends(self, topics: Iterable[str]) -> dict[Partition, range]:
        counts = self._bus.partition_counts()
        return kept_ranges(self._bus, [(self._bus.topic(t), n) for t in topics for n in range(counts[t])])
