"""What the processor relies on in a derivation. Every one in the catalogue is held to it."""

from collections import defaultdict
from datetime import date
from functools import cache
from itertools import groupby
from operator import itemgetter
from random import Random

import pytest

from nsebus.base.clock import to_date, to_days
from nsebus.core.jobs import DERIVATIONS, JOBS, MARKETS
from nsebus.derived.derivation import DailyDerivation, SourceDates
from nsebus.derived.packing import pack, unpack
from nsebus.processors.clock import Seen
from nsebus.processors.consulted import ConsultedTables
from nsebus.processors.topology import Topology
from nsebus.simulator.days.corporate import corporate_day
from nsebus.simulator.days.fo import fo_day
from nsebus.simulator.days.snapshot import snapshot_day
from nsebus.simulator.days.stockwise import stockwise_day
from tests.processors.support import SIMULATED, Tape

FIRST = date(2025, 11, 13)
SECOND = date(2025, 11, 14)
LASTING_IN_MARKETS = [each for each in MARKETS.derivations if not issubclass(each, DailyDerivation)]

each_derivation = pytest.mark.parametrize("kind", DERIVATIONS)


@cache
def tape_of(day):
    tape = Tape(**SIMULATED)
    tape.play(fo_day(day, contracts=6, quotes=150, minutes=7))
    renamed = {
        "instrument": f"NAMED{day.day}",
        "symbol": f"NAMED{day.day}",
        "expiry_date": date(2025, 12, 30),
    }
    tape.contract("fo.contract", token=999_999, trade_date=day, **renamed)
    tape.play(snapshot_day(day, securities=3, minutes=4))
    tape.play(stockwise_day(day, securities=30, minutes=2))
    tape.play(corporate_day("corporate-v1", day, companies=2))
    return tape.play(corporate_day("corporate-v2", day, companies=2, first=3))


class Driven:
    """One derivation, called as the processor calls it. A daily one has an instance for each source's day."""

    def __init__(self, kind):
        tape = tape_of(FIRST)
        self.kind = kind
        self.topology = Topology(
            next(j for j in JOBS if kind in j.derivations), 0, tape.settings, tape.schemas
        )
        self.instances = {}
        self._last = {}
        self._consulted = ConsultedTables(tape.schemas, ())
        self._seen = defaultdict(Seen)
        self._days = set()

    def feed(self, day, random=None, after_each=lambda: None):
        """With `random`, consecutive rows come in pieces."""
        inputs = self.topology.inputs
        self._days.add(to_days(day))
        rows = [(t, inputs[t].read(value)) for t, _, value in tape_of(day).records if t in self.kind.inputs]
        for (topic, source), run in groupby(rows, lambda each: (each[0], each[1].source)):
            rest = list(map(itemgetter(1), run))
            while rest:
                size = random.randint(1, 9) if random else len(rest)
                self.topology.apply([self._instance(source, to_days(day))], topic, rest[:size])
                self._seen[source, to_days(day)].observe(self.topology, topic, rest[:size])
                del rest[:size]
                if random and random.random() < 0.3:
                    after_each()
        return self

    def drain(self):
        for source in MARKETS.inputs if self.kind in LASTING_IN_MARKETS else ():
            self._instance(source, None)
        for key, instance in self.instances.items():
            if key:
                instance.set_clock(self._seen[key].first, self._seen[key].last)
            instance.consult(self._consulted.records)
        outputs = [output for instance in self.instances.values() for output in instance.drain()]
        for table, key, record in outputs:
            self._last[table, key] = record and self.topology.outputs[table].write(record, (1,))
            if table in self._consulted.records:
                self._consulted.add(table, key, self._last[table, key])
        return outputs

    def restart(self):
        self.drain()
        for key, instance in self.instances.items():
            self.instances[key] = self.kind(self.topology.settings, *key)
            self.instances[key].restore(unpack(pack(instance.save())))

    def standing(self):
        while self.drain():  # what it publishes may be news to it, when it consults that
            pass
        return {name: value for name, value in self._last.items() if value}

    def withdraw(self, day):
        self._days.remove(to_days(day))
        for source in ("fo", "snapshot", "stockwise"):
            self.instances[()].withdraw(source, to_days(day))

    def _instance(self, source, day):
        key = (source, day) if issubclass(self.kind, DailyDerivation) else ()
        if key not in self.instances:
            self.instances[key] = self.kind(self.topology.settings, *key)
        if self.kind in LASTING_IN_MARKETS:
            self.instances[key].advance(
                source, SourceDates(max(self._days), masters=tuple(sorted(self._days)))
            )
        return self.instances[key]


@cache
def plainly(kind):
    return Driven(kind).feed(FIRST).feed(SECOND).standing()


@each_derivation
def test_a_drain_gives_each_changed_key_once_in_a_record_that_says_whose_it_is(kind):
    driven = Driven(kind).feed(FIRST).feed(SECOND)
    outputs = driven.drain()
    assert len({(table, key) for table, key, _ in outputs}) == len(outputs) > 0
    assert {table for table, *_ in outputs} <= {table.name for table in kind.tables(driven.topology.settings)}
    assert kind.consults or driven.drain() == []
    sources = {
        row["source"] for row in map(tape_of(FIRST).schemas.read, map(itemgetter(2), tape_of(FIRST).records))
    }
    for (table, _), value in driven.standing().items():
        source, trade_date, version = driven.topology.outputs[table].header(value)
        assert (source in sources, to_date(trade_date) in (FIRST, SECOND), version) == (True, True, 1)


@each_derivation
@pytest.mark.parametrize("interruption", [Driven.drain, Driven.restart])
def test_what_stands_depends_on_no_batch_drain_or_restart(kind, interruption):
    driven = Driven(kind)
    for day in (FIRST, SECOND):
        driven.feed(day, Random(1), lambda: interruption(driven))
    assert driven.standing() == plainly(kind)


@pytest.mark.parametrize("kind", LASTING_IN_MARKETS)
def test_old_days_applied_again_change_nothing(kind):
    assert Driven(kind).feed(SECOND).feed(FIRST).feed(SECOND).standing() == plainly(kind)


@pytest.mark.parametrize("kind", LASTING_IN_MARKETS)
def test_withdrawing_a_day_and_applying_the_others_again_leaves_no_trace_of_it(kind):
    driven = Driven(kind).feed(FIRST).feed(SECOND)
    driven.restart()
    driven.withdraw(SECOND)
    assert driven.feed(FIRST).standing() == Driven(kind).feed(FIRST).standing()
