"""Publishes an alert when a contract's price moves more than 0.5% above or below its VWAP.

python examples/vwap_alert.py worker
nsebus tail alerts.vwap
"""

import datetime as dt
from collections.abc import AsyncIterable
from decimal import Decimal
from typing import NamedTuple

from nsebus.client import topics
from nsebus.client.records.fo import Quote
from nsebus.faust import App

BAND = Decimal("0.005")


class Alert(NamedTuple):
    instrument: str
    side: str
    price: Decimal
    vwap: Decimal
    ts_event: dt.datetime | None


app = App("vwap")
alerts = app.sink("alerts.vwap", Alert)
# By source and instrument: its side, and the date and volume at which it went there. A table holds JSON.
sides = app.Table("sides")


def side_of(price: Decimal, vwap: Decimal) -> str:
    return "above" if price > vwap * (1 + BAND) else "below" if price < vwap * (1 - BAND) else "near"


@app.agent(app.source(topics.FO_QUOTE))
async def watch(quotes: AsyncIterable[Quote]) -> None:
    async for quote in quotes:
        price, vwap = quote.last_price, quote.average_price
        if quote.late or quote.market_type != "N" or not (price and vwap and quote.total_quantity):
            continue
        key, day = f"{quote.source} {quote.instrument}", str(quote.trade_date)
        side = side_of(price, vwap)
        last = sides.get(key, {"day": "", "volume": 0, "side": "near"})
        # The day's volume only grows, so a quote that comes again after a crash changes nothing.
        if (day, quote.total_quantity) <= (last["day"], last["volume"]):
            continue
        if side == (last["side"] if day == last["day"] else "near"):
            continue
        if side != "near":
            alert = Alert(quote.instrument, side, price, vwap, quote.ts_event)
            # The second await is for Kafka. The table must never say that a lost alert was sent.
            await (await alerts.send(key=quote.instrument, value=alert))
        sides[key] = {"day": day, "volume": quote.total_quantity, "side": side}


if __name__ == "__main__":
    app.main()
