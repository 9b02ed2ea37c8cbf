"""`history` from Kafka alone."""

import os
import subprocess
import sys
from datetime import date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import pytest

from nsebus.base.clock import IST
from nsebus.client import SetupError, history, topics
from tests.support.processes import environment_for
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


def test_the_example_of_adjusted_bars_in_pandas(bus):
    security = {"source": "stockwise", "instrument": "ACME-EQ", "symbol": "ACME", "series": "EQ"}
    for day, price, volume in ((DAY, 200, 10), (DAY + timedelta(1), 101, 30)):
        figures = dict.fromkeys(("open", "high", "low", "close"), Decimal(price)) | {"volume": volume}
        start = datetime.combine(day, OPEN.timetz())
        publish(bus, "bars.1d", [security | figures | {"trade_date": day, "start": start}])
    bonus = {
        "trade_date": DAY,
        "announced_on": DAY,
        "description": "BONUS 1:1",
        "kind": "bonus",
        "price_factor": 0.5,
    }
    revised = security | bonus | {"ex_date": DAY + timedelta(60), "key": "revised"}
    publish(
        bus,
        "actions",
        [revised, security | bonus | {"ex_date": DAY + timedelta(1)}, revised | {"tombstone": True}],
    )
    printed = subprocess.check_output(
        [sys.executable, Path(__file__).parents[2] / "examples/adjusted_bars.py", "ACME-EQ"],
        env=os.environ | environment_for(bus.settings),
        text=True,
    )
    assert [line.split()[-3:] for line in printed.splitlines()[2:]] == [
        ["100.00", "20", "NaN"],
        ["101.00", "30", "1.00"],
    ]
