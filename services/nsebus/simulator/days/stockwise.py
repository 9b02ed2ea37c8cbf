"""A day of Stock Wise files."""

from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from random import Random
from typing import Any

from nsebus.base.clock import MINUTE, SECOND, to_datetime
from nsebus.base.settings import Feed
from nsebus.codec.encoding import encode_row
from nsebus.feeds.files import CSV
from nsebus.feeds.stockwise import MESSAGES
from nsebus.simulator.days import actions
from nsebus.simulator.days.changes import BONUS_DAY, NO_CHANGES, InstrumentChanges
from nsebus.simulator.days.day import FULL_DAY_MINUTES, USER, File, SimulatedDay, Size, session_of
from nsebus.simulator.days.securities import PRE_OPEN_MATCHES, PRE_OPEN_STARTS, CashMarket, SimulatedSecurity
from nsebus.simulator.days.trading import TradingHours, rupees

Row = tuple[str, Mapping[str, Any]]
"""A code, and the fields."""

_NORMAL = {"market_type": "N"}


def make_day(_feed: Feed, day: date, seed: int, size: Size) -> SimulatedDay:
    return stockwise_day(
        day,
        seed,
        securities=size.securities,
        minutes=size.minutes,
        changes=InstrumentChanges.on(day, size.changes_from),
    )


def stockwise_day(
    day: date,
    seed: int = 0,
    *,
    securities: int = 20,
    minutes: int = FULL_DAY_MINUTES,
    changes: InstrumentChanges = NO_CHANGES,
) -> SimulatedDay:
    random, session = Random(f"stockwise {day} {seed}"), session_of(day, minutes)
    market = CashMarket(securities, seed, session, random, changes)
    made = SimulatedDay("stockwise", day)
    for at, rows in _files(market, session, random):
        data = b"".join(encode_row(code, MESSAGES[code], record) + b"\r\n" for code, record in rows)
        made.files.append(File(at, f"{USER}_{to_datetime(at):%d%m%Y_%H%M%S}.csv", data, CSV, len(rows)))
        made.counts.update(MESSAGES[code].topic for code, _ in rows)
    made.traded = market.traded()
    return made


def _files(market: CashMarket, session: TradingHours, random: Random) -> Iterator[tuple[int, list[Row]]]:
    at = session.open + PRE_OPEN_STARTS
    yield at - MINUTE, _master(market)
    yield at, [("PO", _NORMAL), *(("PN", security.auction(at, "N")) for security in market.normal)]
    at = session.open + PRE_OPEN_MATCHES
    yield at, [("PC", _NORMAL), *(("PN", _trade(security, at)) for security in market.active())]
    auctions = [("SN", security.auction(session.open, kind)) for kind, security in market.auctioned.items()]
    yield session.open, [("CO", _NORMAL), *auctions]
    for start in range(session.open, session.close, MINUTE):
        quotes = [_trade(security, start + random.randrange(60) * SECOND) for security in market.active()]
        yield start + MINUTE, [("CN", quote) for quote in (*market.openings(start), *quotes)]
    yield session.close + SECOND, [("CC", _NORMAL)]
    at = session.close + 60 * MINUTE
    yield at, list(_end_of_day(market, at))


def _master(market: CashMarket) -> list[Row]:
    rows: list[Row] = []
    for security in market.listed:
        home = next((kind for kind, other in market.auctioned.items() if other is security), "N")
        markets = [{"market_type": kind, "eligible": kind == home, "open": True} for kind in "NOSACG"]
        rows.append(("CT", security.listing | {"markets": markets}))
    return rows


def _trade(security: SimulatedSecurity, at: int) -> dict[str, Any]:
    security.trade(at)
    return security.quote(at)


def _end_of_day(market: CashMarket, at: int) -> Iterator[Row]:
    first = market.normal[0].listing
    newcomer = first | {"symbol": "SAMPLENEW", "company_name": "Sample Newcomer Ltd"}
    for code, listing in (("CA", newcomer), ("CM", first), ("CD", market.listed[-1].listing)):
        yield (
            code,
            listing | _NORMAL | {"description": listing["company_name"], "updated_at": to_datetime(at)},
        )
    for security in market.normal:
        if security.traded.minutes:
            yield "CS", security.listing | _NORMAL | security.traded.at_end_of_day()
    record_date = to_datetime(at).date() + timedelta(weeks=2)
    dividend = {
        "instrument_type": "0",
        "rate": rupees(2_50),
        "record_date": record_date,
        "ex_date": record_date,
        "dividend": True,
        "date_type": "R",
        "description": "DIVIDEND RS 2.50, INTERIM",
    }
    yield "CU", first | dividend
    if market.changes.bonus_date and market.changes.day < BONUS_DAY:
        yield "CU", first | actions.notice("BONUS 1:1", market.changes.bonus_date)
    for security in market.normal:
        if security.number in actions.NUMBERS:
            yield "CU", security.listing | actions.next_action(security.number, to_datetime(at).date())
