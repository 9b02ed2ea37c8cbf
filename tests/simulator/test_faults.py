from collections import Counter
from random import Random

import pytest

from nsebus.base.errors import DataError
from nsebus.codec.gzip_files import gunzip
from nsebus.simulator.corruption import corrupted
from nsebus.simulator.days.corporate import corporate_day
from nsebus.simulator.days.fo import fo_day
from nsebus.simulator.days.snapshot import snapshot_day
from nsebus.simulator.faults import DATA_FAULTS, Fault, Faults, plan
from tests.support.simulated import FRIDAY, messages_of

BATCHES = corporate_day("corporate-v1", FRIDAY, companies=2).batches


def planned(counts, seed=0, route=""):
    return plan("corporate-v1", BATCHES, Faults(counts, seed), DATA_FAULTS, route)


def sent(steps):
    return [batch for step in steps for batch in step.sent]


def test_each_possible_fault_strikes_as_often_as_asked():
    steps = planned(dict.fromkeys(Fault, 4))
    assert Counter(step.fault for step in steps if step.fault) == dict.fromkeys(DATA_FAULTS, 4)


def test_the_seed_and_the_route_fix_the_victims():
    drops = {Fault.DROP: 5}
    assert planned(drops) == planned(drops) != planned(drops, seed=1)
    assert planned(drops) != planned(drops, route="another")


def test_what_no_later_number_would_show_missing_is_never_lost():
    survivors = sent(planned({Fault.DROP: 10_000}))
    assert survivors == list({batch.stream: batch for batch in BATCHES}.values())


@pytest.mark.parametrize("count", [5, 10_000])
def test_reordering_loses_nothing(count):
    reordered = sent(planned({Fault.REORDER: count}))
    assert Counter(reordered) == Counter(BATCHES)
    assert count > 5 or reordered != BATCHES


def test_a_corrupted_batch_keeps_its_frame_and_always_shows_its_damage():
    random, kinds = Random(0), Counter()
    for batch in fo_day(FRIDAY, contracts=30, quotes=300).batches:
        damaged = corrupted("fo", batch, random)
        assert int.from_bytes(damaged.data[1:3]) == len(damaged.data) - 5
        try:
            (changed,) = set(messages_of("fo", [damaged])) - set(messages_of("fo", [batch]))
        except DataError as error:
            kinds[error.reason] += 1
        else:
            kinds["checksum held" if changed.checksum_holds else "CHECKSUM"] += 1
    assert kinds.keys() == {"CHECKSUM", "DECOMPRESSION"}


def test_a_corrupted_snapshot_file_does_not_inflate():
    file = snapshot_day(FRIDAY, minutes=1).files[1]
    with pytest.raises(DataError, match="damaged"):
        gunzip(corrupted("snapshot", file, Random(0)).data, 1 << 20)
