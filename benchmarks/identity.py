"""What following links, a continuous future and a past chain add to a plain read of the same records."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date, time, timedelta
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.history import DAYS, MINUTES, timed
from benchmarks.report import Ratio, Row, interleaved
from benchmarks.rig import DAY, Rig
from benchmarks.subscriber import fill
from nsebus.archiver.parquet import write_day
from nsebus.archiver.run import own_store
from nsebus.archiver.writer import FileChange, writing
from nsebus.base.clock import MINUTE, ist_micros, to_days
from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import SourceDay
from nsebus.bus.raw import Raw, Receipt
from nsebus.client import history, option_chain, topics
from nsebus.localstack.supervisor import running_services
from nsebus.reader.archive_format import DayRecord, FileRecord, Footer
from nsebus.reader.columns import Columns
from nsebus.simulator.days.fo import fo_day
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_flushed

_SHARES = 200
_STRIKES = 100
_LINKS = 2000
_CHAIN_QUOTES = 200_000
_EXPIRIES = [date(2024 + month // 12, month % 12 + 1, 25) for month in range(15)]
_CHAIN_TOPICS = (topics.FO_CONTRACT, topics.FO_QUOTE, topics.FO_OPEN_INTEREST, topics.FO_EOD)


def rows(rig: Rig) -> Iterator[Row]:
    with rig.bus(archive={"location": str(rig.folder / "identity")}) as bus:
        _archive_a_year(bus)
        fill(bus, topics.LINKS, map(_revised_strike, range(_LINKS)))
        bars = partial(history, topics.BARS_1M, settings=bus.settings)
        share = partial(bars, ["STOCK117-EQ"])
        futures = [_future(expiry)["instrument"] for expiry in _EXPIRIES]
        if not len(share()) == len(bars(["NIFTY-I"])) == DAYS * MINUTES:
            raise RuntimeError("a year's bars are not all there")
        work = f"One share's year of 1m bars, following {_LINKS:,} links"
        yield _ratio(rig, work, share, "`follow=False`", partial(share, follow=False), 1.1)
        plain = partial(bars, futures, follow=False)
        yield _ratio(
            rig, "A year of `NIFTY-I` 1m bars", partial(bars, ["NIFTY-I"]), "Its futures by name", plain, 2
        )
    yield _chain_row(rig)


def _chain_row(rig: Rig) -> Row:
    def plain() -> None:
        for topic in _CHAIN_TOPICS:
            history(
                topic,
                symbols=["NIFTY"],
                start=DAY if topic == topics.FO_QUOTE else None,
                follow=False,
                settings=bus.settings,
            )

    with rig.bus() as bus:
        with running_services(bus.settings, ["decode"], ["process"]):
            for day in (DAY - timedelta(1), DAY):
                batches = fo_day(day, contracts=20_000, quotes=_CHAIN_QUOTES).batches
                raws = (Raw(Receipt("fo", day, batch.at, "bench"), batch.data) for batch in batches)
                wait_until_flushed(bus, "fo", ingest(bus, "fo", "fo", raws).stop)
        chain = partial(option_chain, "NIFTY", settings=bus.settings)
        if chain(as_of=DAY) != chain():
            raise RuntimeError("the chain as of the day's end is not the current one")
        return _ratio(
            rig, "A chain as of 14:00", partial(chain, as_of=f"{DAY}T14:00"), "Its records", plain, 2
        )


def _ratio(
    rig: Rig, work: str, ours: Callable[[], object], name: str, plain: Callable[[], object], target: float
) -> Row:
    seconds, baseline = interleaved(rig.runs, partial(timed, ours), partial(timed, plain))
    return Ratio(work, seconds, name, baseline, target, " s", at_most=True)


def _archive_a_year(bus: Bus) -> None:
    """With the archive's own writer, since so many bars would take long to pass through Kafka."""
    weekdays = (date(2024, 1, 1) + timedelta(number) for number in count())
    shares = [
        {"instrument": f"STOCK{n:03}-EQ", "symbol": f"STOCK{n:03}", "series": "EQ"} for n in range(_SHARES)
    ]
    with writing(own_store(bus.settings), bus.settings, lambda: None) as writer:
        for day in islice((each for each in weekdays if each.weekday() < 5), DAYS):
            futures = [_future(expiry) for expiry in _EXPIRIES if expiry >= day][:3]
            options = [_option(futures[0], strike) for strike in range(_STRIKES)]
            for source, instruments in (("stockwise", shares), ("fo", [*futures, *options])):
                filed = SourceDay(source, to_days(day))
                changes = {}
                for topic, minutes in ((topics.BARS_1M, MINUTES), (topics.BARS_1D, 1)):
                    columns = Columns(catalogue(bus.settings)[topic])
                    table = _bars(columns, filed, day, instruments, minutes)
                    draft = writer.new_draft()
                    record = write_day(draft, columns, [table], FileRecord(), Footer(), len(table))
                    changes[str(topic)] = FileChange(FileRecord(), record, draft)
                writer.change_day(filed, DayRecord(), changes)


def _bars(
    columns: Columns, filed: SourceDay, day: date, instruments: Sequence[Mapping[str, Any]], minutes: int
) -> Any:
    named = pa.Table.from_pylist(list(instruments), columns.schema).sort_by("instrument")
    table = named.take(np.repeat(np.arange(len(named)), minutes))
    starts = np.tile(ist_micros(day, time(9, 15)) + MINUTE * np.arange(minutes), len(named))
    numbers = np.random.default_rng(filed.trade_date).integers(1000, 2000, len(table))
    prices = pa.array(numbers).cast(pa.decimal128(38, 0))
    values = {name: table[name] for name in table.column_names} | dict.fromkeys(
        ("open", "high", "low", "close"), prices
    )
    values |= {
        "source": pa.repeat(filed.source, len(table)),
        "start": starts,
        "end": starts + MINUTE,
        "volume": numbers,
    }
    return pa.table(values).cast(columns.schema).drop_columns("trade_date")


def _future(expiry: date) -> dict[str, Any]:
    return {"instrument": f"NIFTY{expiry:%d%b%y}FUT".upper(), "symbol": "NIFTY", "expiry_date": expiry}


def _option(future: Mapping[str, Any], strike: int) -> dict[str, Any]:
    return {**future, "instrument": future["instrument"].replace("FUT", f"{strike}CE"), "option_type": "CE"}


def _revised_strike(number: int) -> dict[str, Any]:
    names = {"instrument": f"IOC25JAN24{number}CE", "previous_instrument": f"IOC25JAN24{number + 5}CE"}
    return names | {"symbol": "IOC", "previous_symbol": "IOC", "option_type": "CE"}
