"""Routes a shard's ordered input: rows to the stores and the clocks, and notices to the rebuilds."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain

import structlog

from nsebus.base.clock import to_date
from nsebus.bus.derived import RESTORED
from nsebus.bus.notices import HEARTBEATS, REPAIRS, RETRACTIONS
from nsebus.derived.derivation import Output
from nsebus.derived.packing import pack, unpack
from nsebus.processors.clock import NEVER, Clocks, Seen
from nsebus.processors.consulted import ConsultedTables
from nsebus.processors.days import LOST, Extent, IndexedDays
from nsebus.processors.rebuilding.queue import Rebuilds, Scope
from nsebus.processors.rebuilding.rebuild import Applied, DayRebuild, Rebuild, TablesRebuild
from nsebus.processors.stores import DailyStore, LastingStore
from nsebus.processors.topology import Block, DayKey, Parts, Topology

log = structlog.get_logger(__name__)

INDEX = "index"


class Deriver:
    """All of a shard's state, but its place in each topic."""

    def __init__(self, topology: Topology, saved: Parts) -> None:
        index = unpack(saved[INDEX]) if saved else defaultdict(dict)
        self.days = IndexedDays(index["days"], index["output_ends"])
        self.clocks = Clocks(index["clocks"])
        self.rebuilds = Rebuilds(index["rebuilds"])
        self.must_save = False
        """Whether reading the input again would no longer give this state."""
        packed = {(source, date): saved[f"{source}/{date}"] for source, date in index["cached"]}
        topology.previous_close = lambda *arguments: self._lasting.links.previous_close(*arguments)
        self._daily = DailyStore(topology, self.days, self.rebuilds, packed)
        self._lasting = LastingStore(topology, topology.new_lasting(saved))
        self._topology = topology
        self._is_market = topology.job.is_market

    def apply(self, blocks: Iterable[Block]) -> None:
        """Of one source."""
        standing = []
        for block in (day for each in blocks for day in each.by("trade_date")):
            if block.topic == HEARTBEATS.name:
                self.clocks.beat(block)
            elif block.topic == RETRACTIONS.name:
                self._retract(block.day, max(row.raw_offset for row in block.rows))
            elif block.topic == REPAIRS.name:
                self._repair(block.day, max(row.raw_offset for row in block.rows))
            else:
                standing += self._admit(self.days[block.day].standing(block))
        for block in standing:
            if block.topic in self._topology.daily_inputs:
                self._daily.apply(block)
        self._apply_lasting(standing)

    def apply_restored(self, block: Block) -> None:
        """Archived rows of one day, whose bars are restored as they were, so they reach only what lasts."""
        day = self.days[block.day]
        if block.topic == RESTORED.name:
            if day.extents.keys() <= set(self._topology.job.notices):
                self._daily.drop(block.day)
                day.extents[RESTORED.name] = Extent(LOST, LOST)
                day.outputs_from = {}
            return
        standing = day.standing(block)
        if standing.rows and not self._topology.is_mock(block.day):
            self.clocks.observe(self._topology, standing, is_restored=True)
            self._apply_lasting([standing])

    def _admit(self, block: Block) -> list[Block]:
        """The block, unless it is empty or of a mock day."""
        if not block.rows:
            return []
        key = block.day
        day = self.days[key]
        is_daily = block.topic in self._topology.daily_inputs
        is_mock = self._topology.is_mock(key)
        if is_daily and not day.extents and not is_mock:
            self._daily.put(key, self._topology.new_daily(key))
        has_late = (is_daily or not self._is_market) and self.days.add(block)
        if is_mock:
            day.was_mock = True
            return []
        if is_daily and (has_late or block.rows[0].raw_offset <= day.repaired):
            self.rebuilds.ask(Scope(True, *key))
        if self._is_market:
            self.clocks.observe(self._topology, block)
        return [block]

    def _apply_lasting(self, blocks: list[Block]) -> None:
        if blocks and self._is_market:
            source = blocks[0].day[0]
            self._lasting.advance(source, self.clocks[source].dates)
        self._lasting.apply(blocks)
        if self.rebuilds.running:
            self.rebuilds.running.follow(blocks)

    def _retract(self, key: DayKey, raw_offset: int) -> None:
        source, date = key
        day = self.days[key]
        if raw_offset <= day.retracted:
            return
        self.rebuilds.cancel()
        self.must_save = True
        day.retracted = raw_offset
        day.unmended = False
        if source in self.clocks or self.days.has_input(source):
            self.rebuilds.ask(Scope(False, *key), urgent=True)
        if not self._is_market:
            return
        self.clocks[source].set_own(date, Seen(raw_offset))
        self._daily.drop(key)
        if day.extents:
            day.whole_until = NEVER  # what has expired is withdrawn, and the rebuild finds the new starts
            for extent in day.extents.values():
                extent.first = max(extent.first, 0)
            self.rebuilds.ask(Scope(True, *key), urgent=True)

    def _repair(self, key: DayKey, raw_offset: int) -> None:
        day = self.days[key]
        day.repaired = max(day.repaired, raw_offset)
        if self._is_market and day.extents:
            self.rebuilds.ask(Scope(True, *key), urgent=True)
        may_be_mock = day.was_mock or self._topology.is_mock(key)
        if may_be_mock if self._is_market else self.days.has_input(key[0]):
            self.rebuilds.ask(Scope(False, *key), urgent=True)

    def consult(self, tables: ConsultedTables) -> None:
        self._lasting.consult(tables)

    def drain(self) -> Iterator[Output]:
        """Every record that has changed, once, and then some of those that a rebuild has changed."""
        return chain.from_iterable(self._drains())

    def _drains(self) -> Iterator[Iterable[Output]]:
        for source, clock in self.clocks.items():
            self._lasting.advance(source, clock.dates)
        if self._is_market:
            self._daily.set_clocks(self.clocks)
        for source, dates in self._lasting.take_revised_days():
            self._daily.revise_from(source, dates, self._lasting.links)
        yield from self._daily.drains()
        yield self.rebuilds.noting(self._lasting.drain(), None)
        self.must_save |= self._lasting.must_save
        for source, clock in self.clocks.items():
            self._daily.trim(source, clock.dates.today)
        yield self.rebuilds.drain()

    def start_rebuild(self, now: float, applied: Applied) -> Rebuild | None:
        """One that is due, for the caller to run. Call it only when all that was applied is committed."""
        scope = self.rebuilds.take(now)
        if scope is None:
            return None
        if scope.is_daily:
            rebuild: Rebuild = DayRebuild(self._topology, scope.day, self.days, self.clocks)
        else:
            saved = self._lasting.save() if self._is_market else {}
            rebuild = TablesRebuild(self._topology, scope.day, self.days, self.clocks, applied, saved)
        self.rebuilds.running = rebuild
        return rebuild

    def take_over(self, rebuild: Rebuild, now: float) -> None:
        """From a rebuild that has run, and was not cancelled."""
        source, date = rebuild.key
        day = self.days[rebuild.key]
        scope = self.rebuilds.publish(rebuild, now)
        if rebuild.is_refused and scope.is_optional:
            return
        self.must_save = True
        if rebuild.is_whole:
            day.unmended = rebuild.is_refused
        place = {"source": source, "date": str(to_date(date))}
        if rebuild.is_refused:
            log.warning("not rebuilt, as some of its input has expired", **place)
            return
        rebuild.catch_up()
        if self._is_market:
            clock = self.clocks[source]
            clock.set_own(date, clock.own(date).merged(rebuild.seen))
        if isinstance(rebuild, DayRebuild):
            self._daily.put(rebuild.key, rebuild.derivations)
            self._daily.revise(source, date, self._lasting.links)
            day.clock = []
            day.whole_until = 0
            for topic, first in rebuild.firsts.items():
                day.extents[topic].first = first if first <= day.extents[topic].last else NEVER
        else:
            self._lasting = LastingStore(self._topology, rebuild.derivations)
            self._daily.revise_from(source, [date + 1], self._lasting.links)
        log.info("rebuilt", **place, changed=len(rebuild.changes))

    def save(self) -> Parts:
        """Call it only when drained."""
        daily = self._daily.save()
        index = {
            "days": self.days.save(),
            "cached": list(daily),
            "clocks": {source: clock.save() for source, clock in self.clocks.items()},
            "rebuilds": [scope for scope, _ in self.rebuilds.pending()],
            "output_ends": self.days.output_ends,
        }
        self.must_save = False
        days = {f"{source}/{date}": packed for (source, date), packed in daily.items()}
        return {INDEX: pack(index), **days, **self._lasting.save()}
