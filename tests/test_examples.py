import json
import os
import re
import subprocess
import sys
from collections import defaultdict
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import pytest
from confluent_kafka import Message

from nsebus.base.clock import IST
from nsebus.localstack.kafka.broker import fetch_jars, java
from nsebus.registry.server import SchemaCatalogue, handler_for
from nsebus.runtime.service import serve_http
from tests.support.processes import environment_for
from tests.support.records import NAMES, publish, quotes, send, transaction

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"


def output_of(bus, *command):
    environment = os.environ | environment_for(bus.settings)
    done = subprocess.run(
        list(map(str, command)), env=environment, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_the_price_alert_and_the_five_lines_in_the_manual(bus):
    at = datetime(2024, 11, 11, 9, 30, tzinfo=IST)
    trades = [
        (101, 0, False),
        (99, 1, False),
        (100, 2, False),
        (50, 1, True),
        (102, 3, False),
        (98, 4, False),
    ]
    for price, quantity, late in trades:
        figures = {"last_price": Decimal(price), "total_quantity": quantity, "late": late}
        publish(bus, "fo.quote", quotes(1, instrument=NAMES[0], ts_event=at, **figures))
    alert = (EXAMPLES / "price_alert.py", NAMES[0], 100, "--from", "start", "--to", "end")
    assert output_of(bus, sys.executable, *alert) == [
        f"09:30:00 {NAMES[0]} rose to 100.00",
        f"09:30:00 {NAMES[0]} fell to 98.00",
    ]
    five_lines = re.search(r"```python\n(.*?)```", (ROOT / "docs/subscribing.md").read_text(), re.DOTALL)[1]
    bounded = five_lines.replace('start="start"', 'end="end"')
    assert output_of(bus, sys.executable, "-c", bounded)[0] == f"{NAMES[0]} {at} 101.0000"


def test_the_back_test_takes_three_topics_by_the_exchanges_clock(bus):
    def at(second, **fields):
        stamp = datetime(2024, 11, 11, 9, 30, second, tzinfo=IST)
        return quotes(1, instrument=NAMES[0], symbol="STOCK0", ts_event=stamp, **fields)[0]

    prices = [
        at(second, bid_price=Decimal(100 + second), ask_price=Decimal(101 + second))
        for second in range(0, 20, 2)
    ]
    publish(bus, "fo.quote", prices)
    publish(
        bus,
        "fo.open-interest",
        [at(s, open_interest=n) for s, n in ((1, 5), (3, 6), (7, 7), (13, 6), (15, 9))],
    )
    publish(bus, "corporate.announcement", [at(5, subject="Dividend"), at(14) | {"symbol": "OTHER"}])
    assert output_of(bus, sys.executable, EXAMPLES / "back_test.py", "STOCK0", NAMES[0], "2024-11-11") == [
        "09:30:05 news: 'Dividend'",
        "09:30:08 bought at 109.00",
        "09:30:14 sold at 114.00",
        "Profit: 5.00 a unit",
    ]


def test_the_manuals_stock_client_honours_retractions_and_tombstones():
    def message(topic, key=None, **record):
        return Message(
            f"nse.{topic}", 0, 0, key, json.dumps({"source": "fo", "trade_date": 1} | record).encode()
        )

    messages = [message("fo.quote", raw_offset=1), message("bars.1m", b"a"), message("bars.1m", b"b")]
    messages += [message("retractions", raw_offset=2), Message("nse.bars.1m", 0, 0, b"a", None)]
    messages += [message("fo.quote", raw_offset=offset) for offset in (2, 3)]
    state = {"bars": {}, "withdrawn": {}, "quotes": defaultdict(list), "messages": messages}
    state["deserialize"] = lambda each: json.loads(each.value())
    exec(
        re.search(r"for message in messages:.*?(?=```)", (ROOT / "docs/subscribing.md").read_text(), re.S)[0],
        state,
    )
    assert ([*state["bars"]], [quote["raw_offset"] for quote in state["quotes"]["fo", 1]]) == ([b"b"], [3])


def test_the_shareholding_watcher_reports_each_change_once(bus):
    filing = {"as_on_date": date(2024, 9, 30), "previous_as_on_date": date(2024, 6, 30), "promoter_pct": 50.0}
    changes = [("BIG", -2.0, True), ("SMALL", 0.1, True), ("DOUBTFUL", 9.0, False), ("FIRST", None, True)]
    filings = [
        filing | {"key": symbol, "symbol": symbol, "promoter_pct_change": change, "reconciled": reconciled}
        for symbol, change, reconciled in changes
    ]
    publish(bus, "shareholding", filings)
    watcher = (sys.executable, EXAMPLES / "shareholding_watcher.py", "--group", bus.topic("w"), "--to", "end")
    assert output_of(bus, *watcher) == [
        "BIG: promoters hold 50.00% on 2024-09-30, -2.00 points since 2024-06-30"
    ]
    assert output_of(bus, *watcher) == []


@pytest.mark.slow
def test_stock_consumers_in_python_and_java_read_committed_quotes_that_stand(bus):
    with transaction(bus, aborted=True) as producer:
        send(bus, producer, "fo.quote", quotes(2, first=900, instrument=NAMES[0]))
    publish(bus, "fo.quote", quotes(2, first=800, instrument=NAMES[0], raw_offset=4))
    publish(bus, "retractions", [{"source": "fo", "trade_date": date(2024, 11, 11), "raw_offset": 5}])
    publish(bus, "fo.quote", quotes(2, instrument=NAMES[0], raw_offset=6))
    in_java = (
        java(),
        "-cp",
        fetch_jars(EXAMPLES / "java/pom.xml") / "*",
        EXAMPLES / "java/QuoteConsumer.java",
    )
    with serve_http("127.0.0.1", 0, handler_for(SchemaCatalogue(bus.settings)), "port") as port:
        for program in ((sys.executable, EXAMPLES / "plain_consumer.py"), in_java):
            lines = output_of(
                bus, *program, bus.servers, f"http://127.0.0.1:{port}", bus.topic("fo.quote"), 2
            )
            assert lines == [f"{NAMES[0]} {price} 2024-11-11" for price in ("0.0500", "0.1000")]
