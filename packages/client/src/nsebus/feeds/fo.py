"""FO Level 1: futures and options. Big-endian headers around text fields.

This is version 1.1, with what others have seen of version 1.11: a longer FT, a pre-open, and a numbered FR.
"""

from dataclasses import replace
from datetime import date, time

from nsebus.feeds import fields as f
from nsebus.feeds.fields import count, price
from nsebus.feeds.layout import Field, Group, Kind, Layout, Naming, Origin
from nsebus.feeds.spec import BatchSpec, FeedSpec, LoginSpec, MarketSpec


def code(letters: str) -> int:
    return int.from_bytes(letters.encode())


def letters(code: int) -> str:
    spelt = code.to_bytes(2)
    return spelt.decode() if spelt.isalpha() else str(code)


_IS_FUTURE = ("instrument_type", b"FUT")
_CONTRACT = (
    Field("instrument_type", Kind.CODE, 6, "FUTIDX, FUTSTK, OPTIDX, OPTSTK and the like"),
    replace(f.SYMBOL, doc="The underlying's symbol"),
    Field("expiry_date", Kind.DATE, 11, "The contract's last day", required=True),
    Field("strike_price", Kind.PRICE, 10, "The strike (rupees); null for a future", null_when=_IS_FUTURE),
    Field(
        "option_type", Kind.CODE, 2, "CE for a call, PE for a put; null for a future", null_when=_IS_FUTURE
    ),
)

_NEWER_ONLY = "null from version 1.1 of the feed"
CONTRACT = Layout(
    "fo.contract",
    "A contract that can trade today, sent before the open",
    (
        f.TOKEN,
        *_CONTRACT,
        Field("category", Kind.CODE, 1, "1 for regular market hours, 2 for extended"),
        f.DELETED,
        *f.PRICE_RANGE,
        f.markets(4),
        Field("description", Kind.TEXT, 25, f"The contract's name; {_NEWER_ONLY}"),
        count("lot_size", f"Units in a lot; {_NEWER_ONLY}", 10),
        Field("tick_size", Kind.PRICE, 10, f"Smallest price step (rupees); {_NEWER_ONLY}"),
        Field("maturity_date", Kind.DATE, 10, f"The day it matures; {_NEWER_ONLY}"),
    ),
    Naming.CONTRACT,
)
CONTRACT_1_1 = CONTRACT.without("description", "lot_size", "tick_size", "maturity_date")
MARKET_STATUS = Layout("fo.market-status", "A market entered another phase", (f.MARKET_TYPE, f.MARKET_PHASE))
OPEN_INTEREST = Layout(
    "fo.open-interest",
    "A contract's open interest",
    (*_CONTRACT, count("open_interest", width=10), f.MARKET_TYPE, f.TS_EVENT),
    Naming.CONTRACT,
)
QUOTE = Layout(
    "fo.quote",
    "A contract's best orders and its day so far",
    (
        *_CONTRACT,
        f.MARKET_TYPE,
        f.TS_EVENT,
        *f.BEST_ORDERS,
        price("last_price"),
        count("total_quantity"),
        f.SUSPENDED,
        *f.DAY_PRICES,
        f.TURNOVER,
        replace(f.PRE_OPEN, optional=True),
        f.SESSION,
    ),
    Naming.CONTRACT,
)
SPREAD_QUOTE = Layout(
    "fo.spread-quote",
    "A spread's best orders and its day so far; its prices are differences between the legs",
    (
        Group("leg1", "Leg", "The first contract", _CONTRACT),
        Group("leg2", "Leg", "The second contract", _CONTRACT),
        f.TS_EVENT,
        *f.BEST_ORDERS,
        price("last_price_difference", "In the latest trade"),
        count("total_quantity"),
        price("open_price_difference", "In the day's first trade"),
        price("high_price_difference", "The day's greatest"),
        price("low_price_difference", "The day's least"),
    ),
    Naming.SPREAD,
)
BROADCAST = Layout(
    "fo.broadcast",
    "An announcement to the market",
    (
        Field("message_code", Kind.TEXT, 3, "Who speaks: NSE"),
        Field("text_length", Kind.FILLER, 3, ""),
        Field("text", Kind.TEXT, 0, "The announcement", Origin.GIVEN),
    ),
)
CONTRACT_CHANGE = Layout(
    "fo.contract-change",
    "A contract added, modified or deleted after the close",
    (
        *_CONTRACT,
        Field("description", Kind.TEXT, 30, "The contract's name"),
        count("lot_size", width=5),
        f.MARKET_TYPE,
        price("tick_size", width=6),
        Field("maturity_date", Kind.DATE, 11, "The day it matures"),
        f.UPDATED_AT,
        f.CHANGE,
    ),
    Naming.CONTRACT,
)
EOD = Layout(
    "fo.eod",
    "A contract's official figures for the day",
    (
        *_CONTRACT,
        f.MARKET_TYPE,
        *map(price, ("open_price", "high_price", "low_price")),
        price("close_price", f.OFFICIAL_CLOSE),
        price("last_price"),
        price("previous_close_price"),
        price("settlement_price", "The price at which positions are marked"),
        count("total_quantity"),
        f.TURNOVER,
        count("open_interest", width=10),
        count("open_interest_change", "Change since the previous day, in units", 10),
    ),
    Naming.CONTRACT,
)
MESSAGE_COUNT = Layout(
    "fo.message-count",
    "How many messages of one code the exchange sent, beside how many came",
    (
        Field("code", Kind.TEXT, 2, "FT, FA, FM, FD or FS"),
        count("announced", "Messages that the exchange says it sent", 10),
        Field("received", Kind.COUNT, 0, "Messages received since that code's last count", Origin.GIVEN),
    ),
)
END_OF_FEED = Layout("fo.end-of-feed", "Nothing more comes today", ())

MESSAGES = {
    code("FT"): CONTRACT_1_1,
    code("PO"): MARKET_STATUS.having(status="PRE_OPEN"),
    code("PC"): MARKET_STATUS.having(status="PRE_OPEN_ENDED"),
    code("FO"): MARKET_STATUS.having(status="OPEN"),
    code("FC"): MARKET_STATUS.having(status="CLOSED"),
    code("FI"): OPEN_INTEREST,
    code("PN"): QUOTE.having(pre_open=True),
    code("FN"): QUOTE.having(pre_open=False),
    code("FP"): SPREAD_QUOTE,
    code("FB"): BROADCAST,
    code("FA"): CONTRACT_CHANGE.having(change="ADDED"),
    code("FM"): CONTRACT_CHANGE.having(change="MODIFIED"),
    code("FD"): CONTRACT_CHANGE.having(change="DELETED"),
    code("FS"): EOD,
    code("FZ"): MESSAGE_COUNT,
    code("FE"): END_OF_FEED,
}
LOGIN_REQUEST_CODE, LOGIN_REPLY_CODE, HEARTBEAT_CODE = map(code, ("FQ", "FR", "FH"))
UNCHECKED_CODES = frozenset(map(code, ("FH", "PO", "PC", "FO", "FC", "FZ", "FE")))
"""These carry 0 in place of a checksum."""
STREAM = "fo"

SPEC = FeedSpec(
    name="fo",
    title="FO Level 1",
    rank=1,
    transports=("tcp", "multicast"),
    wire=BatchSpec(
        byte_order="big",
        codes="letters",
        streams=(STREAM,),
        heartbeat_code=HEARTBEAT_CODE,
        unchecked_codes=UNCHECKED_CODES,
        end_of_feed=END_OF_FEED,
        ignored_codes=frozenset({LOGIN_REPLY_CODE}),  # with a number, the closing auction's reference price
        login=LoginSpec(request_code=LOGIN_REQUEST_CODE, reply_code=LOGIN_REPLY_CODE, password_width=8),
    ),
    messages={letters(code): layout for code, layout in MESSAGES.items()},
    other_versions={"FT": (CONTRACT,)},
    changed_hours={date(2026, 8, 3): (time(9, 15), time(15, 40))},
    silence_seconds=10,
    market=MarketSpec(
        inputs=(CONTRACT, CONTRACT_CHANGE, OPEN_INTEREST, QUOTE, EOD),
        notices=(MARKET_STATUS, END_OF_FEED),
        master_code="FT",
        has_open_interest=True,
    ),
)
