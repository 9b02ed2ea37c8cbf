"""The decoded records of the three markets, each kind in one shape. What a feed lacks is None."""

from collections.abc import Callable
from typing import Any, NamedTuple

from nsebus.codec.rows import RowReader
from nsebus.codec.schema import Schema

NORMAL = ("N", None)
"""The normal market's type. Snapshot sends no other, and so names none."""


class Quote(NamedTuple):
    """Up to `pre_open`, these are the fields of the latest topic, in its order."""

    source: str
    trade_date: int
    sequence: int | None
    ts_recv: int
    raw_offset: int
    late: bool
    gaps: int
    instrument: str
    symbol: str | None
    series: str | None
    expiry_date: int | None
    strike_price: int | None
    option_type: str | None
    instrument_type: str | None
    ts_event: int | None
    last_price: int | None
    total_quantity: int | None
    total_turnover: int | None
    open_price: int | None
    high_price: int | None
    low_price: int | None
    close_price: int | None
    average_price: int | None
    bid_price: int | None
    bid_quantity: int | None
    ask_price: int | None
    ask_quantity: int | None
    suspended: bool | None
    pre_open: bool | None
    market_type: str | None
    interval_open: int | None
    interval_high: int | None
    interval_low: int | None
    interval_close: int | None


IDENTITY = slice(Quote._fields.index("symbol"), Quote._fields.index("ts_event"))
PUBLISHED = Quote._fields.index("market_type")


class Interest(NamedTuple):
    source: str
    trade_date: int
    raw_offset: int
    instrument: str
    market_type: str | None
    ts_event: int | None
    open_interest: int | None


class EndOfDay(NamedTuple):
    source: str
    trade_date: int
    raw_offset: int
    instrument: str
    market_type: str | None
    close_price: int | None
    settlement_price: int | None


class Status(NamedTuple):
    source: str
    trade_date: int
    sequence: int | None
    raw_offset: int
    late: bool
    market_type: str | None
    status: str | None
    """None for the end of the feed."""


class Listing(NamedTuple):
    """A master's record, or a change. From `symbol` on, these are the instruments topic's fields."""

    source: str
    trade_date: int
    sequence: int | None
    raw_offset: int
    late: bool
    deleted: bool | None
    change: str | None
    instrument: str
    symbol: str | None
    series: str | None
    expiry_date: int | None
    strike_price: int | None
    option_type: str | None
    instrument_type: str | None
    token: int | None
    isin: str | None
    description: str | None
    category: str | None
    lot_size: int | None
    tick_size: int | None
    low_price_range: int | None
    high_price_range: int | None
    face_value: int | None
    issued_capital: int | None
    maturity_date: int | None


FACTS = Listing._fields.index("symbol")

_SHAPES: dict[str, Any] = {
    "quote": Quote,
    "index": Quote,
    "open-interest": Interest,
    "eod": EndOfDay,
    "market-status": Status,
    "end-of-feed": Status,
    "contract": Listing,
    "contract-change": Listing,
    "security": Listing,
    "security-change": Listing,
}
_OTHER_NAMES = {
    "snapshot.index": {
        "last_price": "value",
        "open_price": "open_value",
        "high_price": "high_value",
        "low_price": "low_value",
    },
    "snapshot.security": {"description": "company_name"},
}


def row_reader(topic: str, schema: Schema) -> Callable[[bytes], Any]:
    shape, other_names = _SHAPES[topic.partition(".")[2]], _OTHER_NAMES.get(topic, {})
    return RowReader(schema, [other_names.get(name, name) for name in shape._fields], row_class=shape).read
