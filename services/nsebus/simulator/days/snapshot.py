"""A day of Snapshot files, in NSE's folders."""

import gzip
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date
from random import Random
from typing import Any

from nsebus.base.clock import MINUTE, SECOND, to_datetime
from nsebus.base.settings import Feed
from nsebus.codec.encoding import encode, encode_snapshot
from nsebus.feeds import snapshot
from nsebus.feeds.files import folder_name
from nsebus.feeds.indices import INDEX_NAMES, INDIA_VIX
from nsebus.feeds.layout import Layout
from nsebus.simulator.days.changes import MOVED_SYMBOL, NO_CHANGES, InstrumentChanges
from nsebus.simulator.days.day import FULL_DAY_MINUTES, File, SimulatedDay, Size, session_of, weekday_from
from nsebus.simulator.days.prices import Walk
from nsebus.simulator.days.securities import PRE_OPEN_MATCHES, PRE_OPEN_STARTS, CashMarket, SimulatedSecurity
from nsebus.simulator.days.trading import Candle, Traded, TradingHours, rupees

ROOT = "CM01"
_INDEX_LEVELS = {0: 25_000_00, 1: 36_000_00, 4: 56_000_00, INDIA_VIX: 12_50}
_VIX = snapshot.in_ten_thousandths(snapshot.INDEX)
_AUCTION_FILES = {"C": "ca1", "G": "ca2"}
_AUCTION_MINUTES = 3


def make_day(_feed: Feed, day: date, seed: int, size: Size) -> SimulatedDay:
    return snapshot_day(
        day,
        seed,
        securities=size.securities,
        minutes=size.minutes,
        changes=InstrumentChanges.on(day, size.changes_from),
    )


def snapshot_day(
    day: date,
    seed: int = 0,
    *,
    securities: int = 50,
    minutes: int = FULL_DAY_MINUTES,
    changes: InstrumentChanges = NO_CHANGES,
) -> SimulatedDay:
    """The one-minute product. Its first file is the previous weekday's master, which the day's files need."""
    random, session = Random(f"snapshot {day} {seed}"), session_of(day, minutes)
    market = CashMarket(securities, seed, session, random, changes)
    indices = {
        token: (Walk(random, session.open, level), Traded(session, level))
        for token, level in _INDEX_LEVELS.items()
    }
    files = _Files(SimulatedDay("snapshot", day))
    before = changes._replace(day=max(changes.day - 1, 0))
    listed_before = _listed(CashMarket(securities, seed, session, random, before), seed, session)
    files.master(session.open + PRE_OPEN_STARTS, weekday_from(day, -1), listed_before)
    at = session.open + PRE_OPEN_MATCHES
    files.numbered(at, "mkt", snapshot.QUOTE, [_quote(s, [at], at) for s in market.active()])
    for start in range(session.open, session.close, MINUTE):
        end = start + MINUTE
        times = range(start, end, 15 * SECOND)
        quotes = [_quote(s, times, end) for s in market.active()]
        files.numbered(end, "mkt", snapshot.QUOTE, [*quotes, *map(_opening, market.openings(end))])
        files.numbered(end, "ind", snapshot.INDEX, [_index(t, *indices[t], times, end) for t in indices])
        if start < session.open + _AUCTION_MINUTES * MINUTE:
            for kind, security in market.auctioned.items():
                record = encode_snapshot(snapshot.AUCTIONS, snapshot.AUCTION, security.auction(end, kind))
                files.numbered(end, _AUCTION_FILES[kind], snapshot.AUCTION, [record])
    files.bhavcopy(session.close + 90 * MINUTE, [s for s in market.normal if s.traded.minutes])
    files.master(session.close + 120 * MINUTE, day, _listed(market, seed, session))
    files.day.traded = market.traded() | {INDEX_NAMES[token]: indices[token][1] for token in indices}
    return files.day


def _listed(market: CashMarket, seed: int, session: TradingHours) -> list[SimulatedSecurity]:
    """A master has a share's other series too, so that the next day's quotes can be named by it."""
    if market.changes.bonus_date is None:
        return market.listed
    other = market.changes._replace(day=0 if market.changes.is_in_be(MOVED_SYMBOL) else 2)
    moved = [each for each in market.normal if each.listing["symbol"] == MOVED_SYMBOL]
    return [
        *market.listed,
        *(SimulatedSecurity(each.number, seed, session, Random(0), changes=other) for each in moved),
    ]


def _quote(security: SimulatedSecurity, times: Sequence[int], stamp: int) -> bytes:
    traded, before = security.traded, security.traded.day.volume
    prices = []
    for at in times:
        security.trade(at)
        prices.append(traded.day.close)
    interval = Candle(prices[0], max(prices), min(prices), prices[-1], traded.day.volume - before, 0)
    transcode = snapshot.PRE_OPEN if stamp < traded.session.open else snapshot.QUOTES
    return encode_snapshot(transcode, snapshot.QUOTE, security.quote(stamp) | _interval(interval))


def _opening(quote: dict[str, Any]) -> bytes:
    prices = {f"interval_{name}": quote["last_price"] for name in ("open", "high", "low", "close")}
    interval = prices | {"interval_quantity": quote["total_quantity"]}
    return encode_snapshot(snapshot.QUOTES, snapshot.QUOTE, quote | interval)


def _index(token: int, walk: Walk, values: Traded, times: Sequence[int], stamp: int) -> bytes:
    for at in times:
        values.trade(at, round(walk.at(at)), 0)
    record = _interval(values.minutes[times[0]]) | {
        "ts_event": to_datetime(stamp),
        "token": token,
        "open_value": rupees(values.day.open),
        "value": rupees(values.day.close),
        "high_value": rupees(values.day.high),
        "low_value": rupees(values.day.low),
        "change_pct": rupees(round((values.day.close / values.previous_close - 1) * 100_00)),
    }
    return encode_snapshot(snapshot.INDICES, _VIX if token == INDIA_VIX else snapshot.INDEX, record)


def _interval(candle: Candle) -> dict[str, Any]:
    prices = {f"interval_{name}": rupees(getattr(candle, name)) for name in ("open", "high", "low", "close")}
    return {**prices, "interval_quantity": candle.volume}


class _Files:
    def __init__(self, day: SimulatedDay) -> None:
        self.day = day
        self._numbers: Counter[str] = Counter()

    def numbered(self, at: int, kind: str, layout: Layout, records: Sequence[bytes]) -> None:
        self._numbers[kind] += 1
        path = f"DATA/{folder_name(self.day.date)}/{self._numbers[kind]}.{kind}.gz"
        self._add(layout, File(at, path, gzip.compress(b"".join(records), mtime=0), kind, len(records)))

    def master(self, at: int, made_on: date, securities: Iterable[SimulatedSecurity]) -> None:
        records = []
        for security in securities:
            low, high = (security.listing[f"{end}_price_range"] for end in ("low", "high"))
            listing = security.listing | {"settlement_cycle": 1, "credit_rating": f"{low:.0f}-{high:.0f}"}
            records.append(encode_snapshot(snapshot.SECURITIES, snapshot.SECURITY, listing))
        path = f"SECURITY/{folder_name(made_on)}/Securities.DAT"
        self._add(snapshot.SECURITY, File(at, path, b"".join(records), None, len(records)))

    def bhavcopy(self, at: int, securities: Iterable[SimulatedSecurity]) -> None:
        lines = [encode(snapshot.EOD, s.listing | s.traded.at_end_of_day()) + b"\r\n" for s in securities]
        path = f"BHAVCOPY/{folder_name(self.day.date)}/CMBhavcopy_{self.day.date:%d%m%Y}.txt"
        self._add(snapshot.EOD, File(at, path, b"".join(lines), None, len(lines)))

    def _add(self, layout: Layout, file: File) -> None:
        self.day.files.append(file._replace(path=f"{ROOT}/{file.path}"))
        self.day.counts[layout.topic] += file.records
