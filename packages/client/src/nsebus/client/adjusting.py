"""Makes prices and volumes from before a bonus, split or consolidation comparable with today's. Pure."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import date
from math import prod
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from nsebus.base.clock import to_date, to_days
from nsebus.base.errors import SetupError
from nsebus.base.settings.root import GivenAction
from nsebus.client.following import distinct
from nsebus.derived.actions.factors import (
    EQUITY_SERIES,
    Adjustment,
    Announced,
    adjustments,
    needs_closes,
    taken_place,
)
from nsebus.derived.identity.ex_dates import Effect, strike_revisions
from nsebus.derived.identity.names import NameHistory, Tenure
from nsebus.derived.identity.tables import Link
from nsebus.reader.history import doubles

Row = Mapping[str, Any]

_PRICE = re.compile(r"(interval_|previous_)?(open|high|low|close)|(?!strike).*_price(_range)?")
_VOLUME = re.compile(r"volume|.*_quantity|open_interest(_change)?")
_NAMES = ("instrument", "symbol", "series", "instrument_type", "trade_date")
_STOCK_CONTRACTS = ("FUTSTK", "OPTSTK")


class Evidence(NamedTuple):
    """What is known of corporate actions, wherever it was read from."""

    actions: Sequence[Row]
    """The standing records of the actions topic."""
    day_bars: Callable[[Collection[str]], Iterable[Row]]
    """Gives the day bars of some symbols, of any date. It is called only if a large action needs them."""
    given: Sequence[GivenAction] = ()
    has_stockwise: bool = True
    """Whether any Stock Wise day was ever loaded. No other product gives an action's ratio."""
    links: Sequence[Link] = ()
    """By which an action reaches a company's other symbols."""


class AdjustedShare(NamedTuple):
    """What an action applies to: every series of an ordinary share, or one other security."""

    company: tuple[Tenure, ...]
    series: str = "EQ"


def adjusted(table: Any, evidence: Evidence, *, today: date, last: date) -> tuple[Any, list[str]]:
    """Applies every action up to `today`.

    Also gives what it could not adjust for, each with its remedy, in a range whose last date is `last`.
    """
    if "instrument" not in table.column_names or not any(map(_PRICE.fullmatch, table.column_names)):
        raise SetupError("these records have no prices of instruments; leave adjust out")
    names = [name for name in _NAMES if name in table.column_names]
    firsts, places = distinct(table.select(names), ("instrument", "trade_date"))
    samples = firsts.to_pylist()
    companies = NameHistory.of_companies(evidence.links)
    shares = [_share(row, companies) for row in samples]
    known = _adjustments(set(filter(None, shares)), evidence, companies)
    revisions = strike_revisions(evidence.links)
    factors = []
    lacking: dict[str, None] = {}
    for row, share in zip(samples, shares, strict=True):
        day = to_days(row["trade_date"])
        every = known[share] if share else []
        if share and not row.get("series"):
            every = _with_revisions(every, share, revisions)
        later = [each for each in every if day < each.ex_date <= to_days(today)]
        factors.append(prod(each.factor or 1.0 for each in later))
        for each in later:
            if not each.factor and each.ex_date <= to_days(last):
                lacking[_no_factor(row["symbol"], each)] = None
    if not evidence.has_stockwise:
        ordinary = [
            pair for pair in zip(samples, shares, strict=True) if pair[0].get("series") in EQUITY_SERIES
        ]
        unnamed = sorted({row["symbol"] for row, share in ordinary if share and not known[share]})
        if unnamed:
            lacking[_no_source(unnamed)] = None
    return scaled(table, pa.array(factors, pa.float64()).take(places)), list(lacking)


def scaled(table: Any, factors: Any, *, volumes: bool = True) -> Any:
    """Multiplies each row's prices by its factor, and divides its volumes by it."""
    for number, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if _PRICE.fullmatch(name):
            table = table.set_column(number, name, _multiplied(column, factors))
        elif volumes and _VOLUME.fullmatch(name):
            divided = pc.round(pc.divide(column.cast(pa.float64(), safe=False), factors))
            table = table.set_column(number, name, divided.cast(column.type, safe=False))
    return table


def _multiplied(prices: Any, factors: Any) -> Any:
    if not pa.types.is_decimal(prices.type):
        return pc.multiply(prices, factors)
    products = pc.multiply(doubles(prices.combine_chunks()), factors).cast(prices.type)  # it rounds
    return pc.if_else(pc.equal(factors, 1.0), prices, products)


def _with_revisions(
    announced: list[Adjustment], share: AdjustedShare, revisions: Mapping[str, list[tuple[int, Effect]]]
) -> list[Adjustment]:
    """Revised strikes show a bonus or split to a stock's contracts, even where nothing announced it."""
    shown = {day: effect.factor for symbol, *_ in share.company for day, effect in revisions.get(symbol, ())}
    known = {each.ex_date for each in announced if each.factor}
    others = [Adjustment(day, factor) for day, factor in shown.items() if day not in known and factor != 1]
    return [*(each for each in announced if each.factor or shown.get(each.ex_date, 1) == 1), *others]


def _share(row: Row, companies: NameHistory) -> AdjustedShare | None:
    """A stock's futures and options are revised with it. An index, and its contracts, have no actions."""
    is_ordinary = row.get("series") in EQUITY_SERIES or row.get("instrument_type") in _STOCK_CONTRACTS
    if not (is_ordinary or row.get("series")):
        return None
    company = tuple(companies.tenures(row["symbol"], to_days(row["trade_date"])))
    return AdjustedShare(company) if is_ordinary else AdjustedShare(company, row["series"])


def _adjustments(
    shares: Collection[AdjustedShare], evidence: Evidence, companies: NameHistory
) -> dict[AdjustedShare, list[Adjustment]]:
    announced: defaultdict[AdjustedShare | None, list[Announced]] = defaultdict(list)
    for action in evidence.actions:
        if action["price_factor"] != 1:
            announced[_share(action, companies)].append(_announced(action))
    given: defaultdict[AdjustedShare, dict[int, float]] = defaultdict(dict)
    for each in evidence.given:
        ex_date = to_days(each.ex_date)
        given[AdjustedShare(tuple(companies.tenures(each.symbol, ex_date)))][ex_date] = each.price_factor
    found = {share: adjustments(announced[share], given[share]) for share in shares}
    doubted = {symbol for share, own in found.items() if needs_closes(own) for symbol, *_ in share.company}
    closes: defaultdict[AdjustedShare | None, dict[int, float]] = defaultdict(dict)
    for bar in evidence.day_bars(doubted) if doubted else ():
        if bar["series"] and bar["close"]:
            closes[_share(bar, companies)][to_days(bar["trade_date"])] = float(bar["close"])
    return {share: taken_place(own, closes[share]) for share, own in found.items()}


def _announced(action: Row) -> Announced:
    return Announced(
        trade_date=to_days(action["trade_date"]),
        ex_date=to_days(action["ex_date"]),
        description=action["description"],
        kind=action["kind"],
        announced_on=to_days(action["announced_on"]),
    )


def _no_factor(symbol: str, action: Adjustment) -> str:
    return (
        f"{action.description!r} of {symbol} on {to_date(action.ex_date)} gives no factor; "
        "add its symbol, ex_date and price_factor to [[actions]] in the settings"
    )


def _no_source(symbols: list[str]) -> str:
    named = ", ".join(symbols[:3]) + (f" and {len(symbols) - 3} more" if len(symbols) > 3 else "")
    return (
        f"no Stock Wise day was ever loaded, so the corporate actions of {named} are not known; "
        "load Stock Wise files, or name each share in [[actions]] in the settings"
    )
