"""An option chain as text: calls on the left of the strikes and puts on the right, as NSE shows them."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from nsebus.base.text import printable
from nsebus.client.chain import Leg, OptionChain
from nsebus.codec.json_lines import to_json

_HEADINGS = ("open int", "change", "volume", "last", "bid", "ask")


def as_lines(chain: OptionChain) -> Iterator[str]:
    yield printable(f"{chain.symbol} on {chain.trade_date}, expiring {chain.expiry_date}")
    totals = [
        (f"{interest:,}", "", f"{volume:,}", "", "", "")
        for interest, volume in (
            (chain.call_open_interest, chain.call_volume),
            (chain.put_open_interest, chain.put_volume),
        )
    ]
    rows = [
        _row(("CALLS", *[""] * 5), "", ("PUTS", *[""] * 5)),
        _row(_HEADINGS, "strike", _HEADINGS),
        *(_row(_cells(each.call), _price(each.strike_price), _cells(each.put)) for each in chain.strikes),
        _row(totals[0], "total", totals[1]),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield from ("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)
    if others := [str(each) for each in chain.expiry_dates if each != chain.expiry_date]:
        yield f"Other expiries: {', '.join(others)}"


def as_json(chain: OptionChain) -> str:
    return to_json(as_fields(chain))


def as_fields(chain: OptionChain) -> dict[str, Any]:
    return dict(_plain(chain))


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_plain, value))
    return dict(zip(value._fields, map(_plain, value), strict=True)) if hasattr(value, "_fields") else value


def _row(call: tuple[str, ...], strike: str, put: tuple[str, ...]) -> tuple[str, ...]:
    """The put's columns mirror the call's, except that a bid stays before its ask."""
    return *call, strike, *put[4:], *put[3::-1]


def _cells(leg: Leg | None) -> tuple[str, ...]:
    if leg is None:
        return ("",) * len(_HEADINGS)
    counts = ((leg.open_interest, ","), (leg.open_interest_change, "+,"), (leg.volume, ","))
    prices = map(_price, (leg.last_price, leg.bid_price, leg.ask_price))
    return *("-" if count is None else format(count, style) for count, style in counts), *prices


def _price(price: Decimal | None) -> str:
    return f"{price:.4f}".removesuffix("00") if price else "-"
