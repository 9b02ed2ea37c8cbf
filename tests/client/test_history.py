"""`history` from Kafka alone."""

from datetime import date, datetime, timedelta
from decimal import Decimal

import pytest

from nsebus.base.clock import IST
from nsebus.client import SetupError, history, topics
from tests.support.records import DAY, NAMES, publish, quotes

OPEN = datetime(2024, 11, 11, 9, 15, tzinfo=IST)


def test_a_table_in_order_of_the_exchanges_time(bus):
    stamped = [each | {"ts_event": OPEN + timedelta(seconds=60 - each["sequence"])} for each in quotes(12)]
    withdrawn = quotes(3, 20, trade_date=date(2024, 11, 12), raw_offset=5)
    publish(bus, "fo.quote", [*stamped, *withdrawn, *quotes(1, 30, ts_event=None)])
    publish(bus, "retractions", [{"source": "fo", "trade_date": date(2024, 11, 12), "raw_offset": 5}])

    def read(column="sequence", **options):
        return history(topics.FO_QUOTE, settings=bus.settings, **options)[column].to_pylist()

    assert read("last_price") == [n / 20 for n in (*range(12, 0, -1), 30)]
    assert read("last_price", exact=True, instruments=NAMES[1]) == [Decimal("0.35"), Decimal("0.05")]
    assert read(start="2024-11-11 09:15:50", end=OPEN + timedelta(seconds=53)) == [10, 9, 8, 30]
    assert read(start="2024-01-01", end=DAY) == []
    with pytest.raises(SetupError, match="no date or time"):
        read(start="last week")
    with pytest.raises(SetupError, match="did you mean"):
        history("bars.1n", settings=bus.settings)
    for topic in ("fo.spread-quote", "fo.contract", "latest", "shareholding", "gap", "bars.1d"):
        assert not len(history(topic, settings=bus.settings))
