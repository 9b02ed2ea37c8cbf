"""Whatever befalls a day on its way in, its derived records end as those of one clean load.

The real decoder and the processor's own scheduler run here.
A seed picks the troubles, the pace of each decoder shard and topic, and the kills.
"""

import os
from datetime import date
from functools import cache
from random import Random

import pytest

from nsebus.bus.raw import Action
from nsebus.simulator.days.corporate import corporate_day
from nsebus.simulator.days.fo import fo_day
from nsebus.simulator.days.snapshot import snapshot_day
from nsebus.simulator.days.stockwise import stockwise_day
from tests.processors.support import SIMULATED, Tape, raws_of

EARLIER = date(2025, 11, 13)
DAY = date(2025, 11, 14)
NEXT = date(2025, 11, 17)
LATER = date(2025, 12, 30)
HOW_IT_ARRIVED = ("raw_offset", "ts_recv", "known_at", "filing_known_at", "late", "gaps")
SEEDS = int(os.environ.get("NSEBUS_TEST_SEEDS", 6))
MAKERS = {
    "fo": lambda day, seed: fo_day(day, seed, contracts=8, quotes=200, minutes=12, per_batch=5),
    "snapshot": lambda day, seed: snapshot_day(day, seed, securities=3, minutes=7),
    "stockwise": lambda day, seed: stockwise_day(day, seed, securities=4, minutes=12),
    "corporate-v1": lambda day, seed: corporate_day("corporate-v1", day, seed, companies=1, minutes=5),
}


@cache
def simulated(feed, day, seed):
    return MAKERS[feed](day, seed)


def new_tape():
    return Tape(partitions=2, bars={"intervals": ["1m", "5m", "1d"]}, **SIMULATED)


def troubled(raws, random):
    """Some dropped, and some moved. The first stays, since it may be the master that names the rest."""
    first, *rest = raws
    start, chance = random.choice((0, 0, len(rest) * 3 // 4)), random.choice((0, 0.1, 0.5))
    rest = [raw for raw in rest[start:] if random.random() >= chance]
    for _ in range(random.choice((0, 3)) if rest else 0):
        rest.insert(random.randrange(len(rest)), rest.pop(random.randrange(len(rest))))
    return [first, *rest]


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("feed", MAKERS)
def test_any_mix_of_troubles_ends_as_one_clean_load(feed, seed):
    random, tape = Random(f"{feed} {seed}"), new_tape()
    earlier, right = simulated(feed, EARLIER, seed % 3), simulated(feed, DAY, seed % 3)
    derived = tape.play(earlier).derive(seed)

    def load(raws):
        tape.load(feed, raws)
        if random.random() < 0.4:
            derived.run()
        else:  # the next trouble comes at any point of the work on this one
            derived.run(random.randrange(60))

    for _ in range(random.randrange(3)):
        wrong = [simulated(feed, day, 9) for day in random.sample((DAY, NEXT, LATER), random.randint(1, 2))]
        for day in wrong:
            load(troubled(list(raws_of(day)), random))
        for day in random.sample(wrong, len(wrong)):
            tape.mark(Action.RETRACT, day)
            load([])
    for _ in range(random.randint(1, 2)):
        load(troubled(list(raws_of(right)), random))
        if action := random.choice((None, None, Action.REPAIR, Action.REPUBLISH)):
            tape.mark(action, right)
    tape.play(right)
    derived.run()
    clean = new_tape().play(earlier, right).derive()
    assert clean.rebuilds == 0
    assert derived.comparable(*HOW_IT_ARRIVED) == clean.comparable(*HOW_IT_ARRIVED) != {}
    assert derived.set_aside() == clean.set_aside()
    derived.check_versions()
