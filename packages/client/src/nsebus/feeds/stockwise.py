"""CM Stock Wise, version 1.4: CSV rows, each a code and then its layout's cells."""

from dataclasses import replace

from nsebus.feeds import fields as f
from nsebus.feeds.fields import count, flag, price
from nsebus.feeds.layout import ABSENT, Field, Kind, Layout, Naming
from nsebus.feeds.spec import CSV, FeedSpec, FileSpec, MarketSpec


def _security(name: str, doc: str, *fields: Field) -> Layout:
    return Layout(f"stockwise.{name}", doc, (f.SYMBOL, f.SERIES, *fields), Naming.SECURITY)


def _date(name: str) -> Field:
    return Field(name, Kind.DATE, 10, f.DOCS[name])


def _bbmm(side: str) -> Field:
    where = f"among the {side}s, outside the best five prices"
    return replace(f.bbmm(side), doc=f"Special orders {where}: NONE, BUY_BACK, MARKET_MAKER or BOTH")


_BOOK_TOTALS = (count("total_bid_quantity"), count("total_ask_quantity"), f.TURNOVER)

SECURITY = Layout(
    "stockwise.security",
    "A security that can trade today, sent before the open",
    (
        f.TOKEN,
        f.SYMBOL,
        f.SERIES,
        Field("isin", Kind.CODE, 12, "Its international number"),
        f.DELETED,
        *f.PRICE_RANGE,
        f.markets(6),
    ),
    Naming.SECURITY,
)
QUOTE = _security(
    "quote",
    "A security's best orders and its day so far",
    f.MARKET_TYPE,
    f.TS_EVENT,
    *f.BEST_ORDERS,
    price("last_price"),
    count("total_quantity"),
    f.SUSPENDED,
    price(
        "open_price", "The day's first price; in the pre-open, the indicative one until orders are matched"
    ),
    *f.DAY_PRICES[1:],
    *_BOOK_TOTALS,
    price("indicative_close_price"),
    f.PRE_OPEN,
    f.SESSION,
)
AUCTION = _security(
    "auction",
    "A security in a call auction",
    f.MARKET_TYPE,
    f.TS_EVENT,
    *f.BEST_ORDERS[:2],
    _bbmm("bid"),
    *f.BEST_ORDERS[2:],
    _bbmm("ask"),
    price("last_price"),
    count("total_quantity"),
    count("indicative_quantity"),
    f.SUSPENDED,
    price("open_price", "The indicative price while orders are collected, then the matched one"),
    *f.DAY_PRICES[1:],
    price("first_open_price"),
    *_BOOK_TOTALS,
)
SECURITY_CHANGE = _security(
    "security-change",
    "A security added, modified or deleted after the close",
    Field("description", Kind.TEXT, 30, "The security's name"),
    count("lot_size", width=6),
    f.MARKET_TYPE,
    price("tick_size", width=6),
    price("face_value", width=9),
    count("issued_capital"),
    flag("in_index", "YN", "Whether it is part of a market index"),
    f.UPDATED_AT,
    f.CHANGE,
)
EOD = _security(
    "eod",
    "A security's official figures for the day",
    f.MARKET_TYPE,
    *map(price, ("high_price", "low_price", "open_price")),
    price("close_price", f.OFFICIAL_CLOSE),
    price("last_price"),
    price("previous_close_price"),
    count("total_quantity"),
    f.TURNOVER,
)
CORPORATE_ACTION = _security(
    "corporate-action",
    "A dividend, bonus, meeting or the like",
    Field("instrument_type", Kind.CODE, 1, "0 equity, 1 preference, 2 debenture, 3 warrant, 4 and 5 others"),
    count("issued_capital"),
    price("face_value", width=9),
    count("lot_size", width=6),
    Field("rate", Kind.PRICE, 6, "The rate of dividend or interest (as sent)"),
    *map(_date, ("record_date", "book_closure_start", "book_closure_end", "ex_date")),
    *map(_date, ("no_delivery_start", "no_delivery_end")),
    flag("dividend", "D ", "Whether there is a dividend"),
    flag("rights", "R ", "Whether there is a rights issue"),
    flag("bonus", "B ", "Whether there is a bonus issue"),
    flag("interest", "I ", "Whether interest is paid"),
    flag("agm", "A ", "Whether there is an annual general meeting"),
    flag("egm", "E ", "Whether there is an extraordinary general meeting"),
    flag("other", "O ", "Whether there is some other action"),
    Field("date_type", Kind.CODE, 1, "What decides who gets it: B book closure, R record date, N neither"),
    Field("description", Kind.TEXT, 25, "The action in words"),
)
MARKET_STATUS = Layout(
    "stockwise.market-status",
    "A market entered another phase",
    (f.MARKET_TYPE, f.MARKET_PHASE),
)

MESSAGES = {
    "CT": SECURITY,
    "PN": QUOTE.having(pre_open=True),
    "CN": QUOTE.having(pre_open=False),
    "SN": AUCTION,
    "CA": SECURITY_CHANGE.having(change="ADDED"),
    "CM": SECURITY_CHANGE.having(change="MODIFIED"),
    "CD": SECURITY_CHANGE.having(change="DELETED"),
    "CS": EOD,
    "CU": CORPORATE_ACTION,
    "PO": MARKET_STATUS.having(status="PRE_OPEN"),
    "PC": MARKET_STATUS.having(status="PRE_OPEN_ENDED"),
    "CO": MARKET_STATUS.having(status="OPEN"),
    "CC": MARKET_STATUS.having(status="CLOSED"),
}
BEFORE_SEPTEMBER_2024 = {
    code: MESSAGES[code].altered(indicative_close_price={**ABSENT, "width": 0}) for code in ("PN", "CN")
}

_DATED = r".*_(?P<day>\d\d)(?P<month>\d\d)(?P<year>\d{4})_(?P<number>\d{6})"

SPEC = FeedSpec(
    name="stockwise",
    title="Stock Wise",
    rank=5,
    transports=("sftp", "folder"),
    wire=FileSpec(
        content="rows",
        # A spreadsheet saves tabs as .txt, and only the dated name tells that from NSE's security.txt.
        names={CSV: rf"({_DATED})?.*\.(csv|tsv|(?(day)txt|csv))"},
        example_names="USER_DDMMYYYY_HHMMSS.csv",
    ),
    messages=MESSAGES,
    market=MarketSpec(
        inputs=(SECURITY, SECURITY_CHANGE, QUOTE, EOD), notices=(MARKET_STATUS,), master_code="CT"
    ),
)
