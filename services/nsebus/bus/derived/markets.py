"""Bars, instruments and latest quotes."""

from nsebus.bus.topic import Topic
from nsebus.codec.schema import (
    AMOUNT,
    DATE,
    ENVELOPE,
    INSTRUMENT,
    PRICE,
    SOURCE,
    TIME,
    TRADE_DATE,
    AvroType,
    Schema,
    column,
    record,
)
from nsebus.feeds.fields import DOCS

DAY_INTERVAL = "1d"
VERSION = column("version", "long", "Counts the inputs that changed it; of two copies, the higher is newer")


def optional(name: str, avro_type: AvroType, doc: str = "") -> Schema:
    return column(name, avro_type, doc or DOCS[name], nullable=True)


def _price(name: str, doc: str = "") -> Schema:
    return optional(name, PRICE, f"{doc or DOCS[name]} (rupees)")


_IDENTITY = (
    optional("symbol", "string", "NSE's symbol, a contract's underlying or an index's name"),
    optional("series", "string", "A security's series, such as EQ"),
    optional("expiry_date", DATE, "A contract's last day"),
    _price("strike_price", "An option's strike"),
    optional("option_type", "string", "CE for a call, PE for a put"),
    optional("instrument_type", "string", "A contract's type: FUTIDX, FUTSTK, OPTIDX, OPTSTK and the like"),
)

_BAR = record(
    "bar",
    "An instrument's trades in one interval",
    (
        SOURCE,
        TRADE_DATE,
        INSTRUMENT,
        *_IDENTITY,
        column("interval", "string", "Its nominal length, such as 5m or 1d"),
        column("start", TIME, "Its first moment"),
        column("end", TIME, "The moment after its last; the session's close at the latest"),
        column("open", PRICE, "The first price (rupees, or index points)"),
        column("high", PRICE, "The highest price (rupees, or index points)"),
        column("low", PRICE, "The lowest price (rupees, or index points)"),
        column("close", PRICE, "The last price; a settled day's official close (rupees, or index points)"),
        optional("volume", "long", "Units traded; null for an index"),
        optional("turnover", AMOUNT, "Value traded; null for Snapshot, which does not send it (rupees)"),
        optional("open_interest", "long", "A contract's last open interest stamped before the end (units)"),
        _price(
            "settlement_price", "On a contract's settled day bar, the price at which positions are marked"
        ),
        column(
            "partial", "boolean", "Whether it took in trades from a gap, which may belong to earlier bars"
        ),
        column("closed", "boolean", "False while it is forming"),
        VERSION,
    ),
)


def bars_topic(interval: str) -> Topic:
    days = None if interval == DAY_INTERVAL else lambda retention: retention.bar_days
    return Topic(
        f"bars.{interval}",
        "source, instrument, start",
        _BAR,
        "bar",
        partitioned=True,
        compacted=True,
        days=days,
    )


INSTRUMENTS = Topic(
    "instruments",
    "source, instrument",
    record(
        "instrument",
        "What the masters and changes say of an instrument. A tombstone follows its deletion or expiry",
        (
            SOURCE,
            column("trade_date", DATE, "The trading day of the newest master or change"),
            INSTRUMENT,
            *_IDENTITY,
            optional("token", "long", "NSE's number for the instrument"),
            optional("isin", "string", "A security's international number"),
            optional("description", "string", "Its name in words"),
            optional("category", "string", "A contract's hours: 1 regular, 2 extended"),
            optional("lot_size", "long"),
            _price("tick_size"),
            _price("low_price_range"),
            _price("high_price_range"),
            _price("face_value"),
            optional("issued_capital", "long"),
            optional("maturity_date", DATE, "The day it matures"),
            VERSION,
        ),
    ),
    partitioned=True,
    compacted=True,
)
LATEST = Topic(
    "latest",
    "source, instrument",
    record(
        "latest",
        "An instrument's newest normal-market quote, or an index's values in points. "
        "A tombstone follows its deletion or expiry",
        (
            *ENVELOPE,
            INSTRUMENT,
            *_IDENTITY,
            optional("ts_event", TIME, "The exchange's time, to the second"),
            _price("last_price"),
            optional("total_quantity", "long"),
            optional("total_turnover", AMOUNT, "Value traded so far that day (rupees)"),
            *map(_price, ("open_price", "high_price", "low_price", "close_price", "average_price")),
            _price("bid_price"),
            optional("bid_quantity", "long"),
            _price("ask_price"),
            optional("ask_quantity", "long"),
            optional("suspended", "boolean", "Whether trading in it is suspended, where the feed says"),
            optional("pre_open", "boolean", "Whether it is from the pre-open session, where the feed says"),
            VERSION,
        ),
    ),
    partitioned=True,
    compacted=True,
)
