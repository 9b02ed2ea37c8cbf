"""A shard's state: hands rows to the derivations, keeps their clocks, and has them rebuilt when need be."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any, cast

import structlog

from nsebus.base.clock import DAY, to_date
from nsebus.bus.notices import HEARTBEATS, REPAIRS, RETRACTIONS
from nsebus.bus.progress import DateSeen
from nsebus.codec._compact import runs
from nsebus.derived.derivation import Derivation, Output, SourceDates
from nsebus.derived.packing import pack, unpack
from nsebus.derived.rows import midnight
from nsebus.processors.clock import NEVER, Seen, SourceClock
from nsebus.processors.day_cache import DayCache
from nsebus.processors.day_index import LOST, DayKey, Extent, IndexedDay
from nsebus.processors.inputs import Block
from nsebus.processors.rebuilding.lifecycle import Rebuilds
from nsebus.processors.rebuilding.queue import Scope
from nsebus.processors.rebuilding.rebuild import DayRebuild, Rebuild, TablesRebuild
from nsebus.processors.state import Parts
from nsebus.processors.topology import Topology, interleaved

log = structlog.get_logger(__name__)

INDEX = "index"


class Deriver:
    """The derivations of one shard, with all that they have been given."""

    def __init__(self, topology: Topology, saved: Parts) -> None:
        self._topology = topology
        index = unpack(saved[INDEX]) if INDEX in saved else defaultdict(dict)
        self._days = {(source, date): IndexedDay.restore(day) for source, date, day in index["days"]}
        self._cache = DayCache(topology.new_daily, {(s, d): saved[f"{s}/{d}"] for s, d in index["cached"]})
        self._lasting = _restored(topology, saved)
        self._clocks: defaultdict[str, SourceClock] = defaultdict(SourceClock)
        for source, clock in index["clocks"].items():
            self._clocks[source].restore(clock)
        self._told: dict[str, SourceDates] = {}
        self._packed: Parts = {}
        """The state of those that have not changed since it was last saved."""
        self.rebuilds = Rebuilds(index["rebuilds"])
        self._lost: set[str] = set()
        self.output_ends: dict[str, int] = index["output_ends"]
        """By table, its end at the last save."""
        self.commit = 0
        """The number of the commit that will publish what is applied now."""
        self.must_save = False
        """Whether reading the input again would no longer give this state."""

    def apply(self, blocks: Iterable[Block]) -> None:
        """Of one source."""
        standing = [each for block in blocks for each in self._standing(block)]
        for block in standing:
            self._apply_daily(block)
        if standing:
            self._tell_dates(standing[0].rows[0].source)
        for name, derivation in self._lasting.items():
            for topic, rows in interleaved([each for each in standing if each.topic in derivation.inputs]):
                self._topology.apply([derivation], topic, rows)
                self._packed.pop(name, None)
        self.rebuilds.follow(standing)

    def _standing(self, block: Block) -> Iterator[Block]:
        """Its rows by trade date, but none withdrawn or of a mock day. It acts on retractions and repairs."""
        start = 0
        for rows in runs(block.rows, "trade_date"):
            key, start = (rows[0].source, rows[0].trade_date), start + len(rows)
            if block.topic == HEARTBEATS.name:
                self._beat(key, rows)
                continue
            day = self._days.setdefault(key, IndexedDay(self.output_ends))
            if block.topic == RETRACTIONS.name:
                self._retract(key, day, max(row.raw_offset for row in rows))
            elif block.topic == REPAIRS.name:
                self._repair(key, day, max(row.raw_offset for row in rows))
            elif rows[-1].raw_offset > day.retracted:
                if rows[0].raw_offset <= day.retracted:
                    rows = [row for row in rows if row.raw_offset > day.retracted]
                own = Block(block.topic, rows, block.offsets[start - len(rows) : start])
                if self._admit(key, day, own):
                    yield own

    def _admit(self, key: DayKey, day: IndexedDay, block: Block) -> bool:
        topology, is_daily = self._topology, block.topic in self._topology.daily_inputs
        is_mock = topology.is_mock(key)
        if is_daily and not day.extents and not is_mock:
            self._cache.put(key, topology.new_daily(key))
        has_late = (is_daily or not topology.job.is_market) and day.add(block)
        if block.topic in self._lost and block.topic in day.extents:
            self._lost.remove(block.topic)
            day.extents[block.topic].first = LOST
        if is_mock:
            day.was_mock = True
            return False
        if is_daily and (has_late or block.rows[0].raw_offset <= day.repaired):
            self._ask(True, key)
        if topology.job.is_market:
            seen = self._clocks[key[0]].own(key[1])
            topology.observe(seen, block.topic, block.rows)
            self._clocks[key[0]].set_own(key[1], seen)
        return True

    def _apply_daily(self, block: Block) -> None:
        if block.topic not in self._topology.daily_inputs:
            return
        row = block.rows[0]
        if (key := (row.source, row.trade_date)) in self._cache:
            daily = self._cache.get(key)
            self._cache.put(key, daily)
            self._topology.apply(daily.values(), block.topic, block.rows)
        elif not self.rebuilds.is_running(Scope(True, *key)):
            # A day that is being published afresh is waited for. Other rows can follow a rebuild.
            self._ask(True, key, renew=row.raw_offset == self._days[key].retracted + 1)

    def _beat(self, key: DayKey, rows: list[Any]) -> None:
        seen, begins = self._clocks[key[0]].own(key[1]), midnight(key[1])
        for row in rows:
            if row.raw_offset > seen.retracted and begins <= row.ts_recv < begins + DAY:
                seen.last = max(seen.last, row.ts_recv)
        self._clocks[key[0]].set_own(key[1], seen)

    def _retract(self, key: DayKey, day: IndexedDay, raw_offset: int) -> None:
        if raw_offset <= day.retracted:
            return
        self.rebuilds.cancel()
        day.retracted, self.must_save = raw_offset, True
        if self._topology.job.is_market:
            was_known = key[0] in self._told or key[0] in self._clocks
            self._clocks[key[0]].set_own(key[1], Seen(raw_offset))
            self._cache.drop(key)
            if day.extents:
                day.whole_until = NEVER  # what has expired is withdrawn, and the rebuild finds the new starts
                for extent in day.extents.values():
                    extent.first = max(extent.first, 0)
                self._ask(True, key, urgent=True)
            if was_known:
                self._ask(False, key, urgent=True)
        elif self._has_filings(key[0]):
            self._ask(False, key, urgent=True)

    def _repair(self, key: DayKey, day: IndexedDay, raw_offset: int) -> None:
        day.repaired = max(day.repaired, raw_offset)
        if not self._topology.job.is_market:
            if self._has_filings(key[0]):
                self._ask(False, key, urgent=True)
            return
        if day.extents:
            self._ask(True, key, urgent=True)
        if day.was_mock or self._topology.is_mock(key):
            self._ask(False, key, urgent=True)

    def _has_filings(self, source: str) -> bool:
        return any(day.extents for key, day in self._days.items() if key[0] == source)

    def _ask(self, is_daily: bool, key: DayKey, *, renew: bool = True, urgent: bool = False) -> None:
        self.rebuilds.queue.add(Scope(is_daily, *key), self.commit, renew=renew, urgent=urgent)

    def ask_for_rebuild(self, key: DayKey) -> None:
        if key in self._days and self._days[key].extents:
            self._ask(True, key)
            self.must_save = True

    def lose(self, topic: str, *, everything: bool) -> None:
        """Some of a topic's records will never be read: those just before the next, or all so far."""
        for day in self._days.values() if everything else ():
            if topic in day.extents:
                day.extents[topic] = Extent(LOST, LOST)
        if not everything:
            self._lost.add(topic)

    def hear(self, seen: Iterable[DateSeen]) -> None:
        """What another shard has seen."""
        for source, date, *facts in seen:
            self._clocks[source].hear(date, Seen.restore(facts))

    def seen(self) -> list[DateSeen]:
        clocks = sorted(self._clocks.items())
        shared = ((source, date, seen) for source, clock in clocks for date, seen in clock.shared())
        return [cast(DateSeen, (source, date, *vars(seen).values())) for source, date, seen in shared]

    def dates(self) -> dict[str, int]:
        return {source: clock.dates.today for source, clock in self._clocks.items()}

    def unmended(self) -> list[DayKey]:
        return [key for key, day in self._days.items() if day.unmended]

    def _tell_dates(self, source: str) -> None:
        if self._topology.job.is_market and (dates := self._clocks[source].dates) != self._told.get(source):
            self._told[source], self._packed = dates, {}
            for derivation in self._lasting.values():
                derivation.advance(source, dates)

    def _tell_clocks(self) -> None:
        for source in self._clocks:
            self._tell_dates(source)
        for key, day in self._days.items() if self._topology.daily_inputs else ():
            if day.extents and (span := list(self._clocks[key[0]].span(key[1]))) != day.clock:
                if key in self._cache:
                    for derivation in self._cache.get(key).values():
                        derivation.set_clock(*span)
                elif day.is_outdated_by(span) and not self.rebuilds.is_running(Scope(True, *key)):
                    self._ask(True, key, renew=False)
                day.clock = span

    def drain(self) -> Iterator[Output]:
        """Every record that has changed, once, and then some of those that a rebuild has changed."""
        self._tell_clocks()
        rebuilds = self.rebuilds
        for key, day in self._cache.unpacked():
            for daily in day.values():
                yield from rebuilds.noting(daily.drain(), rebuilds.is_running(Scope(True, *key)))
                if daily.needs_rebuild:
                    daily.needs_rebuild = False
                    self._ask(True, key)
            self._days[key].rests_on_first_stamp = any(each.rests_on_first_stamp for each in day.values())
        for derivation in self._lasting.values():
            yield from rebuilds.noting(derivation.drain(), isinstance(rebuilds.running, TablesRebuild))
        for source, clock in self._clocks.items():
            self._cache.trim(source, clock.dates.today)
        yield from rebuilds.drain()

    def start_rebuild(self, now: float, applied: Mapping[str, Mapping[str, int]]) -> Rebuild | None:
        """One that is due, for the caller to run. Call it only when all that was applied is committed."""
        if (scope := self.rebuilds.queue.take(now)) is None:
            return None
        topology, day = self._topology, self._days[scope[1:]]
        if scope.is_daily:
            self.rebuilds.running = DayRebuild(topology, scope, day, self._clocks[scope.source])
        elif topology.job.is_market:
            saved, dates = self._saved_lasting(), dict(self._told)
            self.rebuilds.running = TablesRebuild(
                topology, scope, self._days, applied, lambda: (_restored(topology, saved), dates)
            )
        else:
            self.rebuilds.running = TablesRebuild(topology, scope, self._days, applied, None)
        return self.rebuilds.running

    def take_over(self, rebuild: Rebuild) -> None:
        """From a rebuild that has run, unless it was cancelled meanwhile."""
        if rebuild.is_cancelled:
            return
        (_, source, date), day = rebuild.scope, self._days[rebuild.scope[1:]]
        self.rebuilds.publish(rebuild)
        self.must_save = True
        if rebuild.is_whole:
            day.unmended = rebuild.is_refused
        if rebuild.is_refused:
            log.warning(
                "not rebuilt, as some of its input has expired", source=source, date=str(to_date(date))
            )
            return
        rebuild.catch_up()
        if self._topology.job.is_market:
            clock = self._clocks[source]
            clock.set_own(date, clock.own(date).merged(rebuild.seen))
        if isinstance(rebuild, DayRebuild):
            self._cache.put((source, date), rebuild.derivations)
            day.clock, day.whole_until = [], 0
            for topic, first in rebuild.firsts.items():
                day.extents[topic].first = first
                if first > day.extents[topic].last:
                    day.extents[topic].first = NEVER
        else:
            self._lasting, self._told, self._packed = dict(rebuild.derivations), {}, {}
        log.info("rebuilt", source=source, date=str(to_date(date)), changed=len(rebuild.changes))

    def save(self) -> Parts:
        """Call it only when drained."""
        cached = dict(self._cache.save())
        index = {
            "days": [(*key, asdict(day)) for key, day in self._days.items()],
            "cached": list(cached),
            "clocks": {source: clock.save() for source, clock in self._clocks.items()},
            "rebuilds": [scope for scope, _ in self.rebuilds.queue.pending()],
            "output_ends": self.output_ends,
        }
        self.must_save = False
        days = {f"{source}/{date}": packed for (source, date), packed in cached.items()}
        return {INDEX: pack(index), **days, **self._saved_lasting()}

    def _saved_lasting(self) -> Parts:
        for name in self._lasting.keys() - self._packed.keys():
            self._packed[name] = pack(self._lasting[name].save())
        return dict(self._packed)


def _restored(topology: Topology, saved: Parts) -> dict[str, Derivation]:
    derivations = topology.new_lasting()
    for name in derivations.keys() & saved.keys():
        derivations[name].restore(unpack(saved[name]))
    return derivations
