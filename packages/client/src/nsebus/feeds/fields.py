"""Fields that several products share."""

from nsebus.feeds.layout import Field, Group, Kind, Origin

DOCS = {
    "last_price": "Price of the latest trade; yesterday's until there is one today",
    "bid_price": "Best bid",
    "ask_price": "Best ask",
    "open_price": "The day's first price",
    "high_price": "The day's highest price",
    "low_price": "The day's lowest price",
    "close_price": "Yesterday's close while the market is open, and today's afterwards",
    "average_price": "The day's volume-weighted price",
    "previous_close_price": "The previous day's official close",
    "first_open_price": "Price of the day's first auction trade, or 0 before it",
    "indicative_close_price": "The likely close in the last half hour, and 0 before it",
    "low_price_range": "Lowest price allowed for an order",
    "high_price_range": "Highest price allowed for an order",
    "tick_size": "Smallest price step",
    "face_value": "Face value of a share",
    "bid_quantity": "Units at the best bid",
    "ask_quantity": "Units at the best ask",
    "total_quantity": "Units traded so far that day",
    "total_bid_quantity": "Units in all open buy orders",
    "total_ask_quantity": "Units in all open sell orders",
    "indicative_quantity": "Units that would trade if the auction matched now",
    "open_interest": "Units in open positions",
    "lot_size": "Units in a lot",
    "issued_capital": "Shares issued",
    "record_date": "The day whose holders get a corporate action",
    "ex_date": "The day from which it trades without the corporate action",
    "book_closure_start": "First day of the book closure",
    "book_closure_end": "Last day of the book closure",
    "no_delivery_start": "First day of the no-delivery period",
    "no_delivery_end": "Last day of the no-delivery period",
}
OFFICIAL_CLOSE = "The official close, an average that need not be a traded price"


def price(name: str, doc: str = "", width: int = 10) -> Field:
    return Field(name, Kind.PRICE, width, f"{doc or DOCS[name]} (rupees)")


def count(name: str, doc: str = "", width: int = 12) -> Field:
    return Field(name, Kind.COUNT, width, doc or DOCS[name])


def flag(name: str, letters: str, doc: str) -> Field:
    return Field(name, Kind.FLAG, 1, doc, letters=letters)


def word(name: str, doc: str) -> Field:
    """A word that the message's code stands for."""
    return Field(name, Kind.TEXT, 0, doc, Origin.CONSTANT, required=True)


def bbmm(side: str) -> Field:
    doc = f"Special orders at the best {side}: NONE, BUY_BACK, MARKET_MAKER or BOTH"
    return Field(f"{side}_bbmm", Kind.BBMM, 1, doc)


def markets(repeat: int) -> Group:
    fields = (
        MARKET_TYPE,
        flag("eligible", "10", "Whether it may trade there"),
        flag("open", "10", "False if it is suspended there"),
    )
    return Group("markets", "Market", "Its standing in each market", fields, repeat)


TOKEN = count("token", "NSE's number for the instrument", 10)
SYMBOL = Field("symbol", Kind.CODE, 10, "NSE's symbol", required=True)
SERIES = Field("series", Kind.CODE, 2, "The series, such as EQ")
MARKET_TYPE = Field(
    "market_type",
    Kind.CODE,
    1,
    "N normal, X extended, O odd lot, S spot, A auction, C call auction, G second call auction",
)
TS_EVENT = Field("ts_event", Kind.SECONDS, 11, "The exchange's time, to the second")
UPDATED_AT = Field("updated_at", Kind.DATETIME, 20, "When the exchange made the change")
TURNOVER = Field("total_turnover", Kind.AMOUNT, 25, "Value traded so far that day (rupees)")
SUSPENDED = flag("suspended", "S ", "Whether trading in it is suspended")
DELETED = flag("deleted", "YN", "Whether the exchange has deleted it")
CHANGE = word("change", "ADDED, MODIFIED or DELETED")
PRE_OPEN = Field("pre_open", Kind.FLAG, 0, "Whether it is from the pre-open session", Origin.CONSTANT)
NORMAL_MARKET = "N"
SESSION = Field(
    "session",
    Kind.SESSION,
    0,
    "How many times its market had closed and opened again that day; 0 on an ordinary day",
    reads="market_type",
)
MARKET_PHASE = word("status", "PRE_OPEN, PRE_OPEN_ENDED, OPEN or CLOSED")
BEST_ORDERS = (price("bid_price"), count("bid_quantity"), price("ask_price"), count("ask_quantity"))
DAY_PRICES = tuple(map(price, ("open_price", "high_price", "low_price", "close_price", "average_price")))
PRICE_RANGE = (price("low_price_range"), price("high_price_range"))
