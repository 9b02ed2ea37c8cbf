"""`history` against DuckDB on the same archive."""

import time
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from datetime import time as time_of_day
from itertools import count, islice
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from benchmarks.report import Limit, Ratio, Row, interleaved
from benchmarks.rig import Rig
from nsebus.base.clock import MINUTE, ist_micros, to_days
from nsebus.bus.archive.columns import Columns
from nsebus.bus.archive.formats import Checkpoint, Footer, Label, SourceDay
from nsebus.bus.archive.store import Store
from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import topic_ids
from nsebus.client import history, topics
from nsebus.transfer.archive.parquet import write_day

DAYS, INSTRUMENTS, MINUTES = 250, 200, 375
_WANTED = "STOCK117-EQ"


def year_rows(rig: Rig) -> Iterator[Row]:
    """Both run in this process, on files in the page cache. Only `history` also asks Kafka for newer bars."""
    folder = rig.folder / "archive"

    def ours() -> Any:
        return history(topics.BARS_1M, instruments=[_WANTED], settings=bus.settings)

    def theirs() -> Any:
        query = "select * from read_parquet(?) where instrument = ? order by start"
        with duckdb.connect() as database:
            return database.sql(
                query, params=[f"{folder}/{topics.BARS_1M}/*/*.parquet", _WANTED]
            ).to_arrow_table()

    with rig.bus(archive={"location": str(folder)}) as bus:
        _archive_a_year(bus)
        closes = ours()["close"].to_pylist()
        if len(closes) != DAYS * MINUTES or closes != list(map(float, theirs()["close"].to_pylist())):
            raise RuntimeError("history and DuckDB give different bars")
        seconds, baseline = interleaved(rig.runs, lambda: _timed(ours), lambda: _timed(theirs))
    work = f"One instrument's year of 1m bars, from an archive of {INSTRUMENTS}"
    yield Limit(work, seconds, 1, " s")
    yield Ratio(work, seconds, "DuckDB on the same files", baseline, 1.5, " s", at_most=True)


def _timed(read: Callable[[], object]) -> float:
    began = time.perf_counter()
    read()
    return time.perf_counter() - began


def _archive_a_year(bus: Bus) -> None:
    """With the archive's own writer, since 19 million bars would take long to pass through Kafka."""
    name, store, random = topics.BARS_1M, Store(bus.settings.archive), np.random.default_rng(1)
    columns, topic_id = Columns(catalogue(bus.settings)[name]), topic_ids(bus, [name])[name]
    place: dict[str, Any] = {
        "topic_id": topic_id,
        "offsets": dict.fromkeys(range(bus.settings.partitions), 0),
    }
    weekdays = (day for n in count() if (day := date(2024, 1, 1) + timedelta(n)).weekday() < 5)
    symbols = np.repeat([f"STOCK{number:03}" for number in range(INSTRUMENTS)], MINUTES)
    fixed = {"source": "stockwise", "series": "EQ", "interval": "1m", "partial": False, "closed": True}
    same = {key: pa.repeat(value, len(symbols)) for key, value in fixed.items()}
    same |= {"symbol": pa.array(symbols), "instrument": pa.array(np.char.add(symbols, "-EQ"))}
    filed = []
    for day in islice(weekdays, DAYS):
        filed.append(SourceDay("stockwise", to_days(day)))
        table = columns.from_file(pa.table(same | _figures(day, random)), filed[-1])
        with store.replacing_day(name, filed[-1]) as draft:
            write_day(draft, columns, [table], Footer(**place), len(table))
    store.write_label(Label(prefix=bus.settings.prefix))
    store.write_checkpoint(name, Checkpoint(**place, days=filed))


def _figures(day: date, random: Any) -> dict[str, Any]:
    def decimals(values: Any, precision: int = 18) -> Any:
        return pa.array(values).cast(pa.decimal128(38, 0)).view(pa.decimal128(precision, 4))

    rows = INSTRUMENTS * MINUTES
    starts = np.tile(ist_micros(day, time_of_day(9, 15)) + MINUTE * np.arange(MINUTES), INSTRUMENTS)
    steps, volumes = 500 * random.integers(-9, 10, rows), random.integers(1, 50_000, rows)
    closes = 20_000_000 + np.cumsum(steps)
    ends = closes - steps, closes
    prices = {
        "open": ends[0],
        "high": np.maximum(*ends) + 500 * random.integers(0, 5, rows),
        "low": np.minimum(*ends) - 500 * random.integers(0, 5, rows),
        "close": closes,
    }
    return {name: decimals(values) for name, values in prices.items()} | {
        "start": starts,
        "end": starts + MINUTE,
        "volume": volumes,
        "turnover": decimals(volumes * closes, 38),
        "version": random.integers(1, 1_000_000, rows),
    }
