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

from benchmarks.report import Ratio, Row, interleaved
from benchmarks.rig import Rig
from nsebus.archiver.parquet import write_day
from nsebus.archiver.run import own_store
from nsebus.archiver.writer import FileChange, writing
from nsebus.base.clock import MINUTE, ist_micros, to_days
from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import SourceDay
from nsebus.client import history, topics
from nsebus.reader.archive_format import DayRecord, FileRecord, Footer
from nsebus.reader.columns import Columns

DAYS, INSTRUMENTS, MINUTES = 250, 2000, 375
_WANTED = "STOCK1170-EQ"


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
        seconds, baseline = interleaved(rig.runs, lambda: timed(ours), lambda: timed(theirs))
    work = f"One instrument's year of 1m bars, from an archive of {INSTRUMENTS}"
    yield Ratio(work, seconds, "DuckDB on the same files", baseline, 1, " s", at_most=True)


def timed(read: Callable[[], object]) -> float:
    began = time.perf_counter()
    read()
    return time.perf_counter() - began


def _archive_a_year(bus: Bus) -> None:
    """With the archive's own writer, since 190 million bars would take long to pass through Kafka."""
    name = topics.BARS_1M
    random = np.random.default_rng(1)
    columns = Columns(catalogue(bus.settings)[name])
    weekdays = (day for n in count() if (day := date(2024, 1, 1) + timedelta(n)).weekday() < 5)
    symbols = np.repeat([f"STOCK{number:04}" for number in range(INSTRUMENTS)], MINUTES)
    fixed = {"source": "stockwise", "series": "EQ", "interval": "1m", "partial": False, "closed": True}
    same = {key: pa.repeat(value, len(symbols)) for key, value in fixed.items()}
    same |= {"symbol": pa.array(symbols), "instrument": pa.array(np.char.add(symbols, "-EQ"))}
    with writing(own_store(bus.settings), bus.settings, lambda: None) as writer:
        for day in islice(weekdays, DAYS):
            filed = SourceDay("stockwise", to_days(day))
            table = columns.from_file(pa.table(same | _figures(day, random)), filed).drop_columns(
                "trade_date"
            )
            draft = writer.new_draft()
            record = write_day(draft, columns, [table], FileRecord(), Footer(), len(table))
            writer.change_day(filed, DayRecord(), {name: FileChange(FileRecord(), record, draft)})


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
