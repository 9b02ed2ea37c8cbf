"""Publishes each traded option's implied volatility and Greeks, by Black-76 at a rate of 0.

pip install vollib
python examples/greeks.py worker
nsebus tail options.greeks
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

from faust import StreamT
from vollib.black.greeks import analytical
from vollib.black.implied_volatility import implied_volatility

from nsebus.client import topics
from nsebus.client.records.fo import Quote
from nsebus.faust import App

EXPIRY_TIME = dt.time(15, 30, tzinfo=dt.timezone(dt.timedelta(hours=5, minutes=30)))
YEAR = dt.timedelta(days=365)

Chain = Mapping[tuple[Decimal, str], Decimal]
"""One expiry's last prices, by strike and CE or PE."""


class Greeks(NamedTuple):
    instrument: str
    ts_event: dt.datetime
    last_price: Decimal
    forward: Decimal
    iv_pct: float
    delta: float
    gamma: float
    theta_per_day: float
    vega_per_point: float


def forward_of(chain: Chain) -> Decimal | None:
    """By put-call parity, at the strike where the call and the put cost most nearly the same."""
    spreads = [
        (call - chain[strike, "PE"], strike)
        for (strike, kind), call in chain.items()
        if kind == "CE" and (strike, "PE") in chain
    ]
    return sum(min(spreads, key=lambda spread: abs(spread[0])), Decimal()) if spreads else None


def black76(kind: str, price: float, forward: float, strike: float, years: float) -> tuple[float, ...] | None:
    """The volatility in per cent, delta, gamma, theta and vega. None if no volatility gives this price."""
    flag, intrinsic, most = (
        ("c", forward - strike, forward) if kind == "CE" else ("p", strike - forward, strike)
    )
    if years <= 0 or forward <= 0 or not max(intrinsic, 0) + 1e-9 < price < most:
        return None
    volatility = implied_volatility(price, forward, strike, 0, years, flag)
    greeks = (analytical.delta, analytical.gamma, analytical.theta, analytical.vega)
    return 100 * volatility, *(greek(flag, forward, strike, years, 0, volatility) for greek in greeks)


app = App("greeks")
results = app.sink("options.greeks", Greeks)
# In memory, so after a restart an expiry has no Greeks until both legs of a strike have traded.
chains: defaultdict[tuple[str, dt.date, str, dt.date], dict[tuple[Decimal, str], Decimal]] = defaultdict(dict)


@app.agent(app.source(topics.FO_QUOTE))
async def price_options(quotes: StreamT[Quote]) -> None:
    # A chain's quotes are spread over the partitions, and this brings them to one worker.
    async for quote in quotes.group_by(lambda quote: quote.symbol, name="symbol"):
        kind, strike, price, at = quote.option_type, quote.strike_price, quote.last_price, quote.ts_event
        if quote.late or not (kind and strike and price and at and quote.total_quantity):
            continue
        chain = chains[quote.source, quote.trade_date, quote.symbol, quote.expiry_date]
        chain[strike, kind] = price
        years = (dt.datetime.combine(quote.expiry_date, EXPIRY_TIME) - at) / YEAR
        forward = forward_of(chain)
        if forward and (figures := black76(kind, float(price), float(forward), float(strike), years)):
            await results.send(
                key=quote.instrument, value=Greeks(quote.instrument, at, price, forward, *figures)
            )


if __name__ == "__main__":
    app.main()
