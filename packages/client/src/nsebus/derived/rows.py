"""The rows that several derivations read from the three markets. What a feed lacks is None."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from nsebus.base.clock import midnight
from nsebus.feeds.catalogue import SPECS

NORMAL = ("N", None)
"""The normal market's type. Snapshot sends no other, and so names none."""
OTHER_NAMES = {
    "snapshot.index": {
        "last_price": "value",
        "open_price": "open_value",
        "high_price": "high_value",
        "low_price": "low_value",
    },
    "snapshot.security": {"description": "company_name"},
}
"""By topic, the fields that also answer to the name that the other topics use."""


class Quote(NamedTuple):
    """A quote or an index's value. Up to `pre_open`, these are the latest topic's fields, in its order."""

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
    session: int | None
    file_interval: int | None
    change_pct: int | None
    """An index's."""


IDENTITY = slice(Quote._fields.index("symbol"), Quote._fields.index("ts_event"))
Identity = tuple[Any, ...]
"""A symbol, series, expiry date, strike, option type and instrument type."""


class MessageCount(NamedTuple):
    code: str | None
    announced: int | None
    received: int | None


def market_topics(*messages: str) -> list[str]:
    """Every market's topics with these last names, such as `quote`."""
    topics = (spec.topic(message) for spec in SPECS.values() if spec.market for message in messages)
    return [topic for topic in topics if topic]


QUOTES = market_topics("quote", "index")
MASTERS = market_topics("contract", "security")
MASTER_COUNTS = market_topics("message-count")
MASTER_CODE = SPECS["fo"].market and SPECS["fo"].market.master_code
LISTINGS = market_topics("contract", "contract-change", "security", "security-change")


def restored_rows(row_class: Any, saved: Iterable[list[Any]]) -> list[Any]:
    """Rows as the processor gives them, from saved state."""
    from nsebus.avro._compact import shape_of  # which the client-only package lacks

    make = shape_of(row_class._fields).make
    width = len(row_class._fields)  # a field that was added since is None
    return [make(row if len(row) == width else row + [None] * (width - len(row))) for row in saved]


def sent_previous_close(quote: Quote) -> int | None:
    """The feed's own figure, while the market is open. An index gives only its change, so this is rounded."""
    if quote.change_pct is None or not quote.last_price:
        return quote.close_price or None
    return round(quote.last_price / (1 + quote.change_pct / 1e6)) if quote.change_pct > -1e6 else None


def is_premature(row: Any) -> bool:
    """Whether it was received before its trade date began, so that the date must be wrong."""
    return bool(row.ts_recv < midnight(row.trade_date))


def has_later_date(row: Any, rival: Any) -> bool:
    """Of two rows of different trade dates. A premature date ranks below every other."""
    return (not is_premature(row), row.trade_date) > (not is_premature(rival), rival.trade_date)


def was_sent_later(row: Any, rival: Any) -> bool:
    """Whether a row takes the place of one that was applied before it, whichever of them came late."""
    if row.trade_date != rival.trade_date:
        return has_later_date(row, rival)
    if (row.late or rival.late or row.raw_offset == rival.raw_offset) and row.sequence != rival.sequence:
        return bool((row.sequence or 0) > (rival.sequence or 0))
    return bool(row.raw_offset >= rival.raw_offset)
