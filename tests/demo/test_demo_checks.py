from decimal import Decimal

import pytest

from nsebus.base.clock import MINUTE, to_datetime
from nsebus.demo.checks import check_day
from nsebus.demo.seen import SourceTotals
from nsebus.simulator.days.day import File, SimulatedDay, session_of
from nsebus.simulator.days.trading import Traded
from tests.support.simulated import FRIDAY

SESSION = session_of(FRIDAY, 2)
EMPTY_FILE = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"


def bar(interval, minute, prices, volume, turnover):
    start = to_datetime(SESSION.open + minute * MINUTE)
    figures = dict(zip(("open", "high", "low", "close"), map(Decimal, prices), strict=True))
    return {
        "instrument": "A",
        "interval": interval,
        "start": start,
        "volume": volume,
        "turnover": turnover,
    } | figures


def failures(position=0, **changes):
    """Of a day with a little of everything, when one record is changed; with `lost`, it never comes."""
    traded = Traded(SESSION, 0)
    traded.trade(SESSION.open, 10_00, 3)
    traded.trade(SESSION.open + MINUTE, 14_00, 1)
    filing = {"symbol": "A", "as_on_date": FRIDAY, "total_shares": 9}
    result = {"symbol": "A", "period_to": FRIDAY, "segments": [{"value": 5}]}
    day = SimulatedDay(
        "fo", FRIDAY, files=[File(0, "a.txt", b"")], traded={"A": traded}, filings=[filing], results=[result]
    )
    day.counts["fo.eod"] = 1
    records = [
        ("fo.eod", {"instrument": "A", "total_quantity": 4}),
        ("bars.1m", bar("1m", 0, (10, 10, 10, 10), 3, 30)),
        ("bars.1m", bar("1m", 1, (14, 14, 14, 14), 1, 14)),
        ("bars.5m", bar("5m", 0, (10, 14, 10, 14), 4, 44)),
        ("bars.1d", bar("1d", 0, (10, 14, 10, 11), 4, 44)),
        ("shareholding", filing | {"reconciled": True}),
        ("results", result | {"segments": [{"value": 5, "ts_event": None}]}),
        ("attachment", {"attachment": "a.txt", "sha256": EMPTY_FILE}),
    ]
    seen = SourceTotals()
    for at, (topic, record) in enumerate(records):
        record = record | changes if at == position else record
        if not record.get("lost"):
            seen.add(record.get("topic", topic), record)
    return {c.what: c.differences for c in check_day(day, seen, ("1m", "5m", "1d")) if not c.holds}


def test_a_faithful_day_passes():
    assert failures() == {}


@pytest.mark.parametrize(
    ("position", "changes", "failing"),
    [
        (0, {"lost": True}, {"messages"}),
        (0, {"topic": "fo.broadcast"}, {"messages"}),
        (0, {"topic": "dead-letter"}, {"messages", "dead letters"}),
        (1, {"volume": 4}, {"volume", "1m bars"}),
        (1, {"turnover": Decimal("30.01")}, {"turnover", "1m bars"}),
        (2, {"instrument": "B"}, {"1m bars"}),
        (3, {"lost": True}, {"5m bars"}),
        (4, {"close": 14}, {"1d bars"}),
        (5, {"reconciled": False}, {"filings"}),
        (6, {"segments": []}, {"results"}),
        (7, {"sha256": None}, {"attachments"}),
    ],
)
def test_each_check_can_fail(position, changes, failing):
    assert failures(position, **changes).keys() == failing


def test_a_difference_names_its_record_and_field():
    assert failures(5, total_shares=8) == {"filings": ("A 2025-11-14 has total_shares 8, not 9",)}
