"""CM Snapshot, version 1.22 and its earlier vintages: files of little-endian records, and the bhavcopy."""

import struct
from collections.abc import Iterable, Mapping
from dataclasses import replace

from nsebus.feeds import fields as f
from nsebus.feeds.fields import count, price
from nsebus.feeds.layout import ABSENT, Field, Kind, Layout, Naming, Origin
from nsebus.feeds.spec import BHAVCOPY, MASTER, FeedSpec, FileSpec, MarketSpec

HEADER = struct.Struct("<HIH")
"""Transcode, time stamp, and the record's length with this header. Each layout starts with it."""
PRE_OPEN, QUOTES, BROADCAST, SECURITIES, INDICES, AUCTIONS = 3, 5, 6, 7, 8, 9


def _paise(name: str, doc: str = "") -> Field:
    return Field(name, Kind.HUNDREDTHS, 4, f"{doc or f.DOCS[name]} (rupees)")


def _points(name: str, doc: str) -> Field:
    return Field(name, Kind.HUNDREDTHS, 4, f"{doc} (index points)")


def _quantity(name: str, doc: str = "") -> Field:
    return Field(name, Kind.INT, 8, doc or f.DOCS[name])


def _date(name: str, doc: str = "") -> Field:
    return Field(name, Kind.BINARY_DATE, 4, doc or f.DOCS[name])


_HEADER_CELLS = 3
_START = (
    Field("transcode", Kind.FILLER, 2, ""),
    Field("ts_event", Kind.BINARY_SECONDS, 4, "The exchange's time, to the second"),
    Field("length", Kind.FILLER, 2, ""),
    Field("token", Kind.UNSIGNED, 4, f.TOKEN.doc),
)
_FROM_MASTER = (
    Field("symbol", Kind.CODE, 0, "NSE's symbol; null if the master lacks the token", Origin.GIVEN),
    Field("series", Kind.CODE, 0, f.SERIES.doc, Origin.GIVEN),
)
FILE_INTERVAL = Field(
    "file_interval", Kind.COUNT, 0, "Seconds between files, if a setting or folder gives it", Origin.GIVEN
)
MASTER_ROWS = Field(
    "master_rows",
    Kind.COUNT,
    0,
    "If the master came whole, how many records have this `raw_offset`, in all partitions; else null",
    Origin.GIVEN,
)
INTERVAL_BY_FOLDER = {"CM01": 60, "CM02": 120, "CM05": 300, "CM30": 60}
"""Seconds between files, by the product's folder on NSE's server. CM30 is the delayed product."""
INTERVAL = {
    "interval_high": "Highest in the file's interval",
    "interval_low": "Lowest in the file's interval",
    "interval_open": "First in the file's interval",
    "interval_close": "Last in the file's interval",
}

QUOTE = Layout(
    "snapshot.quote",
    "A security's best orders, its day so far and its latest interval",
    (
        *_START,
        _paise("last_price"),
        _quantity("bid_quantity", "Units bid; NSE describes this as the total of all buy orders"),
        _paise("bid_price"),
        _quantity("ask_quantity", "Units offered; NSE describes this as the total of all sell orders"),
        _paise("ask_price"),
        _quantity("total_quantity"),
        *map(_paise, ("average_price", "open_price", "high_price", "low_price", "close_price")),
        *(
            replace(_paise(name, f"{doc}; null with no trade"), null_when=("interval_quantity", b"\0"))
            for name, doc in INTERVAL.items()
        ),
        _quantity("interval_quantity", "Units traded in the file's interval"),
        replace(_paise("indicative_close_price"), optional=True),
        *_FROM_MASTER,
        f.PRE_OPEN,
        FILE_INTERVAL,
    ),
    Naming.SECURITY,
    _HEADER_CELLS,
)
INDEX = Layout(
    "snapshot.index",
    "An index's value, its day so far and its latest interval",
    (
        *_START,
        _points("open_value", "The day's first"),
        _points("value", "The latest"),
        _points("high_value", "The day's highest"),
        _points("low_value", "The day's lowest"),
        Field("change_pct", Kind.HUNDREDTHS, 4, "Change since yesterday's close (percent)"),
        *(_points(name, doc) for name, doc in INTERVAL.items()),
        replace(_points("indicative_close_value", "The likely close"), optional=True),
        Field("symbol", Kind.TEXT, 0, "The index's name; null if it is newer than the list", Origin.GIVEN),
        FILE_INTERVAL,
    ),
    Naming.INDEX,
    _HEADER_CELLS,
)
AUCTION = Layout(
    "snapshot.auction",
    "A security in a call auction",
    (
        *_START,
        _paise("last_price"),
        _quantity("bid_quantity"),
        _paise("bid_price"),
        f.bbmm("bid"),
        _quantity("ask_quantity"),
        _paise("ask_price"),
        f.bbmm("ask"),
        _quantity("total_quantity"),
        _quantity("indicative_quantity"),
        _paise("average_price"),
        _paise("first_open_price"),
        _paise("open_price", "The likely price while orders are collected, then the matched one"),
        *map(_paise, ("high_price", "low_price", "close_price")),
        Field("filler", Kind.FILLER, 4, ""),
        *_FROM_MASTER,
        f.word("market_type", "C for the call auction, G for that of new and relisted securities"),
    ),
    Naming.SECURITY,
    _HEADER_CELLS,
)
_LONGEST_SECURITY = Layout(
    "snapshot.security",
    "A security in the master",
    (
        *_START,
        f.SYMBOL,
        f.SERIES,
        Field("issued_capital", Kind.WHOLE_FLOAT, 8, f.DOCS["issued_capital"]),
        Field("settlement_cycle", Kind.INT, 2, "Days from a trade to its settlement", optional=True),
        Field("freeze_pct", Kind.INT, 2, "Order size that freezes, as a part of issued capital (as sent)"),
        Field("credit_rating", Kind.TEXT, 12, "As sent; in practice the price band, such as 804.5-983.2"),
        Field("issue_rate", Kind.INT, 2, "The issue's rate (as sent)"),
        _date("issue_start_date", "The day of issue"),
        _date("interest_payment_date", "The day interest is paid"),
        _date("maturity_date", "The day it matures"),
        Field("lot_size", Kind.INT, 4, f.DOCS["lot_size"]),
        _paise("tick_size"),
        Field("company_name", Kind.TEXT, 25, "The company's name"),
        *map(_date, ("record_date", "ex_date", "no_delivery_start", "no_delivery_end")),
        *map(_date, ("book_closure_start", "book_closure_end")),
        replace(price("low_price_range", width=0), kind=Kind.BAND_LOW, reads="credit_rating"),
        replace(price("high_price_range", width=0), kind=Kind.BAND_HIGH, reads="credit_rating"),
        MASTER_ROWS,
        Field("security_class", Kind.INT, 2, "Its class, where the master has one (as sent)", optional=True),
        Field(
            "permitted_to_trade",
            Kind.UNSIGNED,
            1,
            "0 no, 1 yes, 2 listed on BSE only; null where the master does not say",
            optional=True,
        ),
    ),
    Naming.SECURITY,
    _HEADER_CELLS,
)
SECURITY = _LONGEST_SECURITY.without("security_class", "permitted_to_trade")
BROADCAST_MESSAGE = Layout(
    "snapshot.broadcast",
    "An announcement to the market",
    (*_START[:_HEADER_CELLS], Field("text", Kind.TEXT, 239, "The announcement")),
    header_cells=_HEADER_CELLS,
)
EOD = Layout(
    "snapshot.eod",
    "A security's official figures for the day: a line of the bhavcopy",
    (
        f.SYMBOL,
        f.SERIES,
        *map(price, ("high_price", "low_price", "open_price")),
        price("close_price", f.OFFICIAL_CLOSE),
        price("previous_close_price"),
        count("total_quantity"),
        f.TURNOVER,
    ),
    Naming.SECURITY,
)

NUMBERED = ("mkt", "ind", "ca1", "ca2")
"""The kinds of file that are numbered from 1 each day."""

_SHORT_TOKEN = {"width": 2}
_NARROW = {"width": 4, "kind": Kind.UNSIGNED}
_QUOTE_80 = QUOTE.altered(
    bid_quantity=_NARROW,
    ask_quantity=_NARROW,
    total_quantity=_NARROW,
    interval_quantity=_NARROW,
    indicative_close_price=ABSENT,
)
_EARLIER_QUOTES = (_QUOTE_80, _QUOTE_80.altered(token=_SHORT_TOKEN))
_OTHER_SECURITIES = (
    SECURITY.altered(token=_SHORT_TOKEN, settlement_cycle=ABSENT),
    _LONGEST_SECURITY.without("permitted_to_trade"),
    _LONGEST_SECURITY,
    replace(_LONGEST_SECURITY, skips={"permitted_to_trade": 1}),
)

SPEC = FeedSpec(
    name="snapshot",
    title="Snapshot",
    rank=4,
    transports=("sftp", "folder"),
    wire=FileSpec(
        content="records",
        names={
            MASTER: r"securities\.dat",
            **{kind: rf"(?P<number>[0-9]{{1,9}})\.{kind}" for kind in NUMBERED},
            BHAVCOPY: r"cmbhavcopy(_(?P<day>\d\d)(?P<month>\d\d)(?P<year>\d{4}))?.*\.txt",
        },
        example_names="1.mkt.gz, 1.ind.gz, 1.ca1.gz, Securities.dat or CMBhavcopy_DDMMYYYY.txt",
        root="/CM01",
    ),
    messages={
        str(SECURITIES): SECURITY,
        str(QUOTES): QUOTE.having(pre_open=False),
        str(PRE_OPEN): QUOTE.having(pre_open=True),
        str(INDICES): INDEX,
        str(AUCTIONS): AUCTION,
        str(BROADCAST): BROADCAST_MESSAGE,
        BHAVCOPY: EOD,
    },
    other_versions={
        str(SECURITIES): _OTHER_SECURITIES,
        str(QUOTES): tuple(layout.having(pre_open=False) for layout in _EARLIER_QUOTES),
        str(PRE_OPEN): tuple(layout.having(pre_open=True) for layout in _EARLIER_QUOTES),
        str(INDICES): (INDEX.altered(token=_SHORT_TOKEN, indicative_close_value=ABSENT),),
    },
    market=MarketSpec(inputs=(SECURITY, INDEX, QUOTE, EOD), has_turnover=False, has_interval_prices=True),
)


def open_first(layout: Layout) -> Layout:
    """The same record with its interval prices in the order open, high, low, close."""
    if "interval_open" not in layout.cells:
        return layout
    return layout.altered(
        interval_open={"reads": "interval_high"},
        interval_high={"reads": "interval_low"},
        interval_low={"reads": "interval_open"},
    )


def in_ten_thousandths(index: Layout) -> Layout:
    """An index record as India VIX is sent."""
    values = [name for name, field in index.cells.items() if field.kind is Kind.HUNDREDTHS]
    return index.altered(**{name: {"kind": Kind.TEN_THOUSANDTHS} for name in values if name != "change_pct"})


def records(
    auction_market: str, versions: Mapping[str, Iterable[Layout]] | None = None
) -> dict[tuple[int, int], Layout]:
    """Every known record, by transcode and length. `versions` are a source's own, by code."""
    versions = {label: SPEC.versions(label) for label in SPEC.messages} if versions is None else versions
    return {
        (int(label), layout.size): (
            layout.having(market_type=auction_market) if layout.topic == AUCTION.topic else layout
        )
        for label, layouts in versions.items()
        if label != BHAVCOPY
        for layout in layouts
    }
