"""One contract through the day, and the bytes of its quotes."""

from typing import Any

from nsebus.base.clock import SECOND
from nsebus.base.naming import instrument_name
from nsebus.codec.encoding import encode
from nsebus.feeds import fo
from nsebus.simulator.days.contracts import Contract
from nsebus.simulator.days.prices import Walk
from nsebus.simulator.days.trading import TICK, Traded, TradingHours

# The encoder is too slow for a million quotes. A test holds these two to what it would give.
_QUOTE = b"%bN%11d%10.2f%12d%10.2f%12d%10.2f%12d %10.2f%10.2f%10.2f%10.2f%10.2f%22d.%02d"
_OPEN_INTEREST = b"%b%10dN%11d"
_DESCRIPTOR = slice(fo.CONTRACT.span("instrument_type").start, fo.CONTRACT.span("option_type").stop)


class Book:
    __slots__ = (
        "_descriptor",
        "_spot",
        "contract",
        "listing",
        "master",
        "open_interest",
        "opening_interest",
        "traded",
    )

    def __init__(self, contract: Contract, master: dict[str, Any], spot: Walk, session: TradingHours) -> None:
        self.contract, self.master = contract, master
        self.listing = encode(fo.CONTRACT_1_1, contract.fields() | master)
        self.traded = Traded(session, contract.price(contract.underlying.spot))
        self.open_interest = self.opening_interest = 200 * contract.underlying.lot
        self._descriptor = self.listing[_DESCRIPTOR]
        self._spot = spot

    @property
    def instrument(self) -> str:
        return instrument_name(fo.QUOTE.naming, self.contract.fields())

    def fair_price(self, at: int) -> int:
        return self.contract.price(self._spot.at(at))

    def quote(self, at: int, bid: int, bid_lots: int, ask_lots: int) -> bytes:
        day, lot = self.traded.day, self.contract.underlying.lot
        return _QUOTE % (
            self._descriptor,
            at // SECOND,
            bid / 100,
            bid_lots * lot,
            (bid + TICK) / 100,
            ask_lots * lot,
            day.close / 100,
            day.volume,
            day.open / 100,
            day.high / 100,
            day.low / 100,
            self.traded.previous_close / 100,
            day.average / 100,
            *divmod(day.turnover, 100),
        )

    def interest(self, at: int) -> bytes:
        return _OPEN_INTEREST % (self._descriptor, self.open_interest, at // SECOND)
