"""Bars of simulated days, against a query that shares nothing with the processor but the written rules."""

from datetime import date

import duckdb
import pytest

from nsebus.base.clock import to_micros
from nsebus.simulator.days.fo import fo_day
from nsebus.simulator.days.snapshot import snapshot_day
from nsebus.simulator.days.stockwise import stockwise_day
from tests.processors.support import Tape, at

DAY = date(2025, 11, 14)
OPEN, CLOSE = (int(at(clock, DAY).timestamp()) for clock in ("09:15", "15:30"))
FIGURES = ("open", "high", "low", "close", "volume", "turnover")
QUERY = """
with marked as (
    select *, coalesce(max(quantity) over earlier, 0) as highest from quotes where coalesce(market, 'N') = 'N'
    window earlier as (partition by instrument order by n rows between unbounded preceding and 1 preceding)
), counted as (
    select instrument, n, gaps > lag(gaps, 1, 0) over w as gap,
        least(greatest(max(stamp - $lookback) over w, $open), $close - 1) as moment,
        quantity - highest as volume, turnover - lag(turnover, 1, 0) over w as turnover,
        if(row_number() over w = 1, day_open, coalesce(i_open, last)) as first,
        coalesce(i_close, last) as final,
        greatest(i_high, if(day_high is distinct from lag(day_high) over w, day_high, null)) as top,
        least(i_low, if(day_low is distinct from lag(day_low) over w, day_low, null)) as bottom
    from marked where quantity is null or quantity > highest window w as (partition by instrument order by n)
)
select instrument, moment - (moment - $open) % $length as start, arg_min(first, n),
    max(greatest(first, final, top)), min(least(first, final, bottom)), arg_max(final, n),
    sum(volume), sum(turnover), bool_or(gap)
from counted group by all
"""
COLUMNS = {
    "last": ("last_price", "value"),
    "day_open": ("open_price", "open_value"),
    "day_high": ("high_price", "high_value"),
    "day_low": ("low_price", "low_value"),
    "turnover": ("total_turnover",),
    **{f"i_{name}": (f"interval_{name}",) for name in ("open", "high", "low", "close")},
}


def without_some_batches(day):
    day.batches = [batch for number, batch in enumerate(day.batches) if number % 17 != 16]
    return day


def load(quotes, path):
    with path.open("w") as file:
        for n, quote in enumerate(quotes):
            prices = (
                next((quote[name] for name in names if name in quote), None) for names in COLUMNS.values()
            )
            cells = (n, quote["instrument"], quote.get("market_type"), int(quote["ts_event"].timestamp()))
            cells += (quote["gaps"], quote.get("total_quantity"), *prices)
            print(*("" if cell is None else cell for cell in cells), sep=",", file=file)
    database = duckdb.connect()
    prices = ", ".join(f"{name} decimal(25, 4)" for name in COLUMNS)
    others = "n int, instrument text, market text, stamp long, gaps int, quantity long"
    database.execute(f"create table quotes ({others}, {prices})")
    database.execute("copy quotes from ? (header false)", [str(path)])
    return database


@pytest.mark.parametrize(
    ("make", "topics", "lookback"),
    [
        (lambda: without_some_batches(fo_day(DAY, 1, contracts=60, quotes=4000)), ["fo.quote"], 0),
        (lambda: snapshot_day(DAY, 2, securities=6, minutes=70), ["snapshot.quote", "snapshot.index"], 60),
        (lambda: stockwise_day(DAY, 3, securities=6, minutes=70), ["stockwise.quote"], 0),
    ],
    ids=["fo", "snapshot", "stockwise"],
)
def test_bars_equal_the_query(make, topics, lookback, tmp_path):
    day = make()
    tape = Tape(partitions=3).play(day)
    derived = tape.derive(seed=5)
    quotes = [quote for topic in topics for quote in tape.decoded(topic) if not quote.get("pre_open")]
    database = load(quotes, tmp_path / "quotes.csv")
    for minutes in (1, 5, 15, 60):
        values = {"lookback": lookback, "open": OPEN, "close": CLOSE, "length": minutes * 60}
        bars = derived.of(f"bars.{minutes}m", "instrument", "start", *FIGURES, "partial")
        ours = {(name, to_micros(start) // 1_000_000, *figures) for name, start, *figures in bars}
        assert len(ours) > 5
        assert ours == set(database.execute(QUERY, values).fetchall())
    last = "select instrument, arg_max(day_open, n), arg_max(day_high, n), arg_max(day_low, n), max(quantity)"
    days = database.execute(f"{last} from quotes where coalesce(quantity, 1) > 0 group by all").fetchall()
    expected = {name: tuple(figures) for name, *figures in days}
    for record in tape.decoded(f"{day.feed}.eod"):  # which wins where the last quotes were lost
        if record["total_quantity"] > expected.get(record["instrument"], [0])[-1]:
            names = ("open_price", "high_price", "low_price", "total_quantity")
            expected[record["instrument"]] = tuple(map(record.get, names))
    day_bars = derived.of("bars.1d", "instrument", "open", "high", "low", "volume")
    assert {name: tuple(figures) for name, *figures in day_bars} == expected
    official = {record["instrument"]: record["close_price"] for record in tape.decoded(f"{day.feed}.eod")}
    settled = [bar for bar in derived.of("bars.1d") if bar["instrument"] in official]
    assert settled
    assert all(bar["closed"] and bar["close"] == official[bar["instrument"]] for bar in settled)
