"""Hand-made trade dates, as decoded records in their instruments' own partitions."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from nsebus.base.naming import instrument_name, partition_of
from nsebus.feeds.layout import Naming
from tests.processors.support import at

EXPIRY = date(2025, 2, 27)


def february(day):
    return date(2025, 2, day)


class Listing(NamedTuple):
    """An instrument on one day. With no `close` it does not trade."""

    symbol: str
    token: int
    close: float | None = None
    series: str | None = None
    isin: str | None = None
    strike: float | None = None
    expiry: date | None = None
    interest: int | None = None
    lot: int | None = None
    volume: int = 10
    sent: float | None = None
    """The feed's own previous close."""

    @property
    def fields(self):
        if self.series:
            fields = {"symbol": self.symbol, "series": self.series}
            return fields | {"instrument": instrument_name(Naming.SECURITY, fields)}
        fields = {
            "symbol": self.symbol,
            "expiry_date": self.expiry,
            "strike_price": self.strike and Decimal(str(self.strike)),
            "option_type": self.strike and "CE",
            "instrument_type": "OPTSTK" if self.strike else "FUTSTK",
        }
        return fields | {"instrument": instrument_name(Naming.CONTRACT, fields)}


def share(symbol, token, close=None, series="EQ", isin="INE000A01011", **more):
    return Listing(symbol, token, close, series, isin, **more)


def contract(strike, token, interest=None, close=9, symbol="IOC", expiry=EXPIRY, **more):
    """With no strike, a future. With no open interest, it does not trade."""
    return Listing(symbol, token, interest and close, None, None, strike, expiry, interest, **more)


def add_day(tape, day, *listings, master=True, count=True, closes=True):
    """The master, a trade of each at 10:00, and the end-of-day records."""
    feed = "stockwise" if listings[0].series else "fo"

    def add(message, listing, **fields):
        partition = partition_of(listing.fields["instrument"], tape.settings.partitions)
        common = {"trade_date": day, "market_type": "N", "partition": partition}
        tape.add(f"{feed}.{message}", **common, **listing.fields, **fields)

    for each in listings if master else ():
        add(
            "security" if each.series else "contract",
            each,
            token=each.token,
            isin=each.isin,
            lot_size=each.lot,
        )
    if feed == "fo" and master and count:
        tape.add(
            "fo.message-count", trade_date=day, code="FT", announced=len(listings), received=len(listings)
        )
    traded = [each for each in listings if each.close]
    for each in traded:
        prices = {"last_price": each.close, "open_price": each.close, "close_price": each.sent}
        add("quote", each, ts_event=at("10:00", day), total_quantity=each.volume, **prices)
        if each.interest:
            add("open-interest", each, ts_event=at("10:00", day), open_interest=each.interest)
    for each in traded if closes else ():
        add("eod", each, close_price=each.close, total_quantity=each.volume, open_interest=each.interest)
    return tape


def announce(tape, day, symbol, ex_date, description):
    fields = share(symbol, 0).fields
    partition = partition_of(fields["instrument"], tape.settings.partitions)
    dates = {"trade_date": day, "ex_date": ex_date}
    return tape.add(
        "stockwise.corporate-action", partition=partition, description=description, **dates, **fields
    )
