"""The commands follow names, adjust, sum and look back: real services, and a simulated week of changes."""

import csv
import json
from datetime import date

import pyarrow.parquet as pq

from nsebus.client import option_chain
from nsebus.simulator.days.catalogue import Size, make_day
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_flushed
from tests.processors.support import raws_of

DAYS = [date(2025, 11, day) for day in range(10, 14)]
SIZE = Size(contracts=150, quotes=300, securities=4, minutes=5, changes_from=DAYS[0])


def test_the_commands_take_the_options_of_history(bus, nsebus, tmp_path):
    def run(*arguments, exits=0):
        done = nsebus.run(*arguments, bus=bus)
        assert done.returncode == exits, done.stderr
        return done

    def days_of(instrument, *options):
        done = run("tail", "bars.1d", "--to", "end", "-i", instrument, *options)
        assert not done.stderr
        return sorted(
            (bar["trade_date"], bar["instrument"]) for bar in map(json.loads, done.stdout.splitlines())
        )

    nsebus.start("decode", bus=bus)
    nsebus.start("process", bus=bus)
    for feed in ("fo", "stockwise"):
        raws = [raw for day in DAYS for raw in raws_of(make_day(feed, day, 0, SIZE))]
        wait_until_flushed(bus, feed, ingest(bus, feed, feed, raws).stop)

    assert [name for _, name in days_of("SAMPLE-3-EQ")] == ["SAMPLE-3-EQ", *["RENAMED3-EQ"] * 3]
    assert len(days_of("SAMPLE-3-EQ", "--no-follow")) == 1
    assert days_of("NIFTY-I", "--interval", "1w", "--as-of", "2025-11-12") == [
        ("2025-11-12", "NIFTY25NOV25FUT")
    ]
    assert "add --to end" in run("tail", "bars.1d", "-i", "NIFTY-I", exits=2).stderr

    for name in ("bars.csv", "bars.parquet"):
        run("export", "bars.1d", "-i", "SAMPLE1-EQ", "--adjust", "-o", name)
    closes = [float(row["close"]) for row in csv.DictReader((tmp_path / "bars.csv").open())]
    assert closes == list(map(float, pq.read_table(tmp_path / "bars.parquet")["close"].to_pylist()))
    assert len(closes) == 4 and max(closes) < 1.1 * min(closes)

    assert "Drew 2 bars" in run("chart", "NIFTY-I", "--interval", "3m", "--as-of", "2025-11-11").stdout
    assert (
        json.loads(run("chain", "SAMPLE1", "--as-of", "2025-11-11", "--json").stdout)["trade_date"]
        == "2025-11-11"
    )
    assert option_chain("SAMPLE-3", settings=bus.settings).symbol == "RENAMED3"
