"""Holds what was seen on Kafka against the simulator's own account of the day."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

from nsebus.demo.seen import BARS, Record, SourceTotals
from nsebus.derived.bar_tables import DAY_INTERVAL
from nsebus.feeds.catalogue import SPECS
from nsebus.simulator.days.day import SimulatedDay
from nsebus.simulator.days.trading import Candle, Traded, rupees


class Check(NamedTuple):
    source: str
    what: str
    simulated: int | Decimal
    seen: int | Decimal
    differences: tuple[str, ...] = ()
    """Totals can agree while their parts do not."""

    @property
    def holds(self) -> bool:
        return self.simulated == self.seen and not self.differences


def has_arrived(day: SimulatedDay, seen: SourceTotals) -> bool:
    """Whether the receivers' part is done. Unlike the checks, it is cheap enough to ask often."""
    attachments = len(day.files) if day.batches else 0
    return sum(seen.decoded.values()) >= day.counts.total() and seen.counts["attachment"] >= attachments


def check_day(day: SimulatedDay, seen: SourceTotals, intervals: Iterable[str]) -> Iterator[Check]:
    decoded = seen.decoded
    yield Check(
        day.feed, "messages", day.counts.total(), sum(decoded.values()), _differences(day.counts, decoded)
    )
    yield Check(day.feed, "dead letters", 0, seen.counts["dead-letter"])
    if day.traded:
        yield from _check_totals(day, seen)
        yield from (_check_bars(day, seen, interval) for interval in intervals)
    if day.filings:
        yield from _check_rollups(day, seen)


def _check_totals(day: SimulatedDay, seen: SourceTotals) -> Iterator[Check]:
    days, bars = [traded.day for traded in day.traded.values()], seen.latest[f"{BARS}1m"].values()
    yield Check(
        day.feed, "volume", sum(each.volume for each in days), sum(bar["volume"] or 0 for bar in bars)
    )
    if not _has_turnover(day):
        turnover = sum(eod["total_turnover"] for eod in seen.latest[f"{day.feed}.eod"].values())
    else:
        turnover = sum(bar["turnover"] or 0 for bar in bars)
    yield Check(day.feed, "turnover", rupees(sum(each.turnover for each in days)), turnover)


def _has_turnover(day: SimulatedDay) -> bool:
    """Whether its quotes, and so its bars, give one."""
    market = SPECS[day.feed].market
    return market is not None and market.has_turnover


def _check_bars(day: SimulatedDay, seen: SourceTotals, interval: str) -> Check:
    wanted = {
        (instrument, start): _bar(candle, has_turnover=_has_turnover(day))
        for instrument, traded in day.traded.items()
        for start, candle in _candles(traded, interval).items()
    }
    return _check_records(day, f"{interval} bars", wanted, seen.latest[BARS + interval])


def _candles(traded: Traded, interval: str) -> dict[int, Candle]:
    if interval == DAY_INTERVAL:
        return {traded.session.open: replace(traded.day, close=traded.official_close)}
    return traded.bars(int(interval.removesuffix("m")))


def _bar(candle: Candle, *, has_turnover: bool) -> Record:
    bar: Record = {name: rupees(getattr(candle, name)) for name in ("open", "high", "low", "close")}
    bar["volume"] = candle.volume or None
    return bar | {"turnover": rupees(candle.turnover)} if has_turnover else bar


def _check_rollups(day: SimulatedDay, seen: SourceTotals) -> Iterator[Check]:
    filings = {(f["symbol"], f["as_on_date"]): f | {"reconciled": True} for f in day.filings}
    yield _check_records(day, "filings", filings, seen.latest["shareholding"])
    results = {(result["symbol"], result["period_to"]): result for result in day.results}
    yield _check_records(day, "results", results, seen.latest["results"])
    if day.files:
        digests = {(file.path,): {"sha256": hashlib.sha256(file.data).hexdigest()} for file in day.files}
        yield _check_records(day, "attachments", digests, seen.latest["attachment"])


def _check_records(
    day: SimulatedDay, what: str, wanted: Mapping[Any, Record], found: Mapping[Any, Record]
) -> Check:
    comparable = {key: _cut_to(wanted.get(key), record) for key, record in found.items()}
    return Check(day.feed, what, len(wanted), len(found), _differences(wanted, comparable))


def _cut_to(wanted: Any, found: Any) -> Any:
    """Without the fields that the simulator has no view on."""
    if isinstance(wanted, dict):
        return {name: _cut_to(value, found[name]) for name, value in wanted.items()}
    if isinstance(wanted, list) and len(wanted) == len(found):
        return list(map(_cut_to, wanted, found))
    return found


def _differences(wanted: Mapping[Any, Any], found: Mapping[Any, Any]) -> tuple[str, ...]:
    keys = [key for key in {**wanted, **found} if wanted.get(key) != found.get(key)]
    return tuple(_difference(key, wanted.get(key), found.get(key)) for key in keys)


def _difference(key: Any, wanted: Any, found: Any) -> str:
    name = " ".join(map(str, key)) if isinstance(key, tuple) else key
    if wanted is None or found is None:
        return f"{name} {'was never simulated' if wanted is None else 'is missing'}"
    if isinstance(wanted, dict):
        field = next(field for field in wanted if wanted[field] != found[field])
        return f"{name} has {field} {found[field]}, not {wanted[field]}"
    return f"{name} has {found}, not {wanted}"
