"""A shard's derivations: one set for each recent trade date, and one that lasts across them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain

from nsebus.derived.derivation import DailyDerivation, Derivation, Output, SourceDates
from nsebus.derived.identity.derivation import Links, Revised
from nsebus.derived.packing import pack, unpack
from nsebus.processors.clock import Clocks
from nsebus.processors.consulted import ConsultedTables
from nsebus.processors.days import IndexedDays
from nsebus.processors.rebuilding.queue import Rebuilds, Scope
from nsebus.processors.topology import Block, DayKey, Parts, Topology, interleaved

KEPT_DAYS = 8
_UNPACKED_DAYS = 2

Daily = dict[str, DailyDerivation]
"""One trade date's derivations, by name."""


class DailyStore:
    """The daily derivations of each source's recent trade dates. An older date is rebuilt when it is fed."""

    def __init__(
        self, topology: Topology, days: IndexedDays, rebuilds: Rebuilds, packed: Mapping[DayKey, bytes]
    ) -> None:
        self._topology = topology
        self._days = days
        self._rebuilds = rebuilds
        self._held: dict[DayKey, Daily | bytes] = dict(packed)
        """Least recently fed first. Those at rest are packed, to save memory."""
        self._fed: set[DayKey] = set()
        """Since the last save."""

    def put(self, key: DayKey, daily: Daily) -> None:
        """Also makes it the most recently fed."""
        self.drop(key)
        self._held[key] = daily
        self._fed.add(key)

    def drop(self, key: DayKey) -> None:
        self._held.pop(key, None)

    def apply(self, block: Block) -> None:
        key = block.day
        day = self._days[key]
        if key in self._held:
            daily = self._unpacked(key)
            self.put(key, daily)
            self._topology.apply(daily.values(), block.topic, block.rows)
        elif not (day.is_archived and block.topic in self._topology.job.notices):
            # A day that is being published afresh is waited for. Other rows can follow a rebuild.
            self._rebuilds.ask_unless_running(key, renew=block.rows[0].raw_offset == day.retracted + 1)

    def set_clocks(self, clocks: Clocks) -> None:
        for key, day in self._days.items():
            if not day.extents:
                continue
            span = list(clocks[key[0]].span(key[1]))
            if span != day.clock and key in self._held:
                for derivation in self._unpacked(key).values():
                    derivation.set_clock(*span)
            elif span != day.clock and day.is_outdated_by(span):
                self._rebuilds.ask_unless_running(key, renew=False)
            day.clock = span

    def revise(self, source: str, first: int, links: Links) -> None:
        """The previous closes of a source may have changed, from a trade date on."""
        for key in self._of(source):
            if key[1] >= first and not links.is_day_before_forgotten(*key):
                for derivation in self._unpacked(key).values():
                    derivation.revise()

    def revise_from(self, source: str, dates: Collection[int], links: Links) -> None:
        """A change takes effect on each of the dates. A day that cannot be revised in memory is rebuilt."""
        self.revise(source, min(dates), links)
        loaded = [key for key, day in self._days.items() if key[0] == source and day.has_derived]
        for date in dates:
            key = min((key for key in loaded if key[1] >= date), default=None)
            if key and (key not in self._held or links.is_day_before_forgotten(*key)):
                self._rebuilds.ask(Scope(True, *key, is_optional=True))

    def drains(self) -> Iterator[Iterable[Output]]:
        """Use each up before asking for the next."""
        for key, daily in list(self._held.items()):
            if isinstance(daily, bytes):
                continue
            for derivation in daily.values():
                yield self._rebuilds.noting(derivation.drain(), key)
                if derivation.needs_rebuild:
                    derivation.needs_rebuild = False
                    self._rebuilds.ask(Scope(True, *key))
            self._days[key].rests_on_first_stamp = any(each.rests_on_first_stamp for each in daily.values())

    def trim(self, source: str, today: int) -> None:
        """Call it only when drained."""
        others = [key for key in self._of(source) if key[1] != today]
        for key in others[: 1 - KEPT_DAYS]:
            del self._held[key]

    def save(self) -> dict[DayKey, bytes]:
        saved = {key: _packed(daily) for key, daily in self._held.items()}
        for key, packed in saved.items():
            if key not in self._fed or key not in self._of(key[0])[-_UNPACKED_DAYS:]:
                self._held[key] = packed
        self._fed.clear()
        return saved

    def _unpacked(self, key: DayKey) -> Daily:
        held = self._held[key]
        if not isinstance(held, bytes):
            return held
        saved = unpack(held)
        daily = self._topology.new_daily(key)
        for name in daily.keys() & saved.keys():
            daily[name].restore(saved[name])
        self._held[key] = daily
        return daily

    def _of(self, source: str) -> list[DayKey]:
        return [key for key in self._held if key[0] == source]


def _packed(daily: Daily | bytes) -> bytes:
    return daily if isinstance(daily, bytes) else pack({name: each.save() for name, each in daily.items()})


class LastingStore:
    """The derivations that span trade dates."""

    def __init__(self, topology: Topology, derivations: Mapping[str, Derivation]) -> None:
        self._topology = topology
        self._derivations = derivations
        self._told: dict[str, SourceDates] = {}
        self._packed: Parts = {}
        """The state of those that have not changed since it was last saved."""
        self._consulted: tuple[ConsultedTables, int] | None = None
        self._revised: defaultdict[str, set[int]] = defaultdict(set)
        every = (each for each in derivations.values() if isinstance(each, Links))
        self.links = next(every, Links(topology.settings))
        self.links.watchers.append(self._note_revised)

    @property
    def must_save(self) -> bool:
        return any(each.must_save for each in self._derivations.values())

    def consult(self, tables: ConsultedTables) -> None:
        if self._consulted != (tables, tables.changes):
            self._consulted = tables, tables.changes
            for derivation in self._derivations.values():
                derivation.consult(tables.records)

    def take_revised_days(self) -> Iterator[tuple[str, set[int]]]:
        """For each source, the dates on which a change of previous closes takes effect."""
        self.links.refresh()
        while self._revised:
            yield self._revised.popitem()

    def _note_revised(self, revised: Revised) -> None:
        if revised.days:
            self._revised[revised.source] |= revised.days

    def apply(self, blocks: Sequence[Block]) -> None:
        """Of one source."""
        for name, derivation in self._derivations.items():
            for topic, rows in interleaved([each for each in blocks if each.topic in derivation.inputs]):
                self._topology.apply([derivation], topic, rows)
                self._packed.pop(name, None)

    def advance(self, source: str, dates: SourceDates) -> None:
        if dates != self._told.get(source):
            self._told[source] = dates
            self._packed.clear()
            for derivation in self._derivations.values():
                derivation.advance(source, dates)

    def drain(self) -> Iterator[Output]:
        return chain.from_iterable(each.drain() for each in self._derivations.values())

    def save(self) -> Parts:
        for name, derivation in self._derivations.items():
            if derivation.must_save or name not in self._packed:
                self._packed[name] = pack(derivation.save())
            derivation.must_save = False
        return dict(self._packed)
