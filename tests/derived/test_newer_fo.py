"""What FO has gained since version 1.1, from its bytes to the derived topics."""

from decimal import Decimal

import pytest

from nsebus.simulator.days.fo import fo_day
from tests.processors.support import DAY, Tape


@pytest.fixture(scope="module")
def derived():
    days = {
        version: fo_day(DAY, 1, contracts=20, quotes=300, minutes=10, version=version)
        for version in ("1.1", "1.11")
    }
    return {version: Tape().play(day).derive() for version, day in days.items()}


def test_the_longer_master_gives_every_instrument_its_lot_and_tick(derived):
    assert None in derived["1.1"].of("instruments", "lot_size")
    terms = derived["1.11"].of("instruments", "lot_size", "tick_size")
    assert len(terms) == 20 and all(lot > 0 and tick == Decimal("0.05") for lot, tick in terms)


@pytest.mark.parametrize("topic", ["bars.1m", "bars.1d"])
def test_the_pre_open_changes_no_bar(derived, topic):
    fields = (
        "instrument",
        "start",
        "open",
        "high",
        "low",
        "close",
        "volume",
        "turnover",
        "closed",
        "partial",
    )
    assert derived["1.11"].of(topic, *fields) == derived["1.1"].of(topic, *fields) != []


@pytest.mark.parametrize("status", ["PRE_OPEN", "PRE_OPEN_ENDED"])
def test_a_pre_open_status_neither_closes_a_bar_nor_opens_one_again(status):
    def closed(*statuses):
        tape = Tape().status("OPEN").quote("15:29:10", 100, 10)
        for each in statuses:
            tape.status(each)
        return tape.derive().of("bars.1m", "closed")

    assert (closed(status), closed("CLOSED", status)) == ([False], [True])
