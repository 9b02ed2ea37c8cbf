"""What `nsebus restore` hands to the processors of an emptied cluster."""

import json
from datetime import timedelta

import pytest

from nsebus.base.clock import to_days
from nsebus.bus.derived import RESTORED
from tests.processors.support import DAY, Tape

seeds = pytest.mark.parametrize("seed", [None, 1, 2, 3])
NEXT = DAY + timedelta(1)


def archived():
    tape = Tape(partitions=2).contract("fo.contract", token=1).quote("10:00", 5, 1)
    tape.quote("10:00", 9, 1, instrument="OTHER", partition=1)
    return tape.quote("10:00", 6, 1, trade_date=NEXT)


def restoring(tape):
    """Newest day first, and then all of them."""
    for day in (DAY, NEXT):
        value = json.dumps({"source": "fo", "trade_date": to_days(day)}).encode()
        tape.records += [(RESTORED.name, partition, value, b"day") for partition in (0, 1)]
    records = archived().records
    for topic, partition, value in (records[-1], *records):
        tape.records.append((RESTORED.name, partition, value, topic.encode()))
    return tape


@seeds
def test_current_values_come_back_and_no_bar_is_made(seed):
    tape = restoring(restoring(Tape(partitions=2)))
    tape.records += [(RESTORED.name, 0, b"junk", key) for key in (b"day", b"fo.quote", b"\xff")]
    expected = {
        name: each for name, each in archived().derive().comparable().items() if "bars" not in name[0]
    }
    assert tape.derive(seed).comparable() == expected != {}


@seeds
def test_a_late_fill_makes_no_bars_from_part_of_an_archived_day_until_it_is_decoded_afresh(seed):
    tape = restoring(Tape(partitions=2))
    derived = tape.derive(seed)
    tape.status("OPEN").quote("10:00", 7, 1, trade_date=NEXT + timedelta(1))
    assert derived.run().shards[0].said.unmended == []
    tape.quote("10:05", 8, 2, late=True)
    assert derived.run().of("bars.1m", "close") == [7]
    assert derived.shards[0].said.unmended == [("fo", to_days(DAY))]
    tape.retract().quote("10:00", 5, 1).quote("10:05", 8, 2)
    assert derived.run().of("bars.1m", "close") == [5, 8, 7]
    assert derived.shards[0].said.unmended == []


@seeds
def test_a_retraction_goes_back_to_a_restored_value(seed):
    tape = restoring(Tape(partitions=2))
    derived = tape.derive(seed)
    tape.quote("10:00", 7, 1, trade_date=NEXT + timedelta(1))
    assert derived.run().of("latest", "last_price") == [9, 7]
    tape.retract(day=NEXT + timedelta(1))
    assert derived.run().of("latest", "last_price") == [9, 6]
