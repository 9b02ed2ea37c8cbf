"""The links topic, and the internal one by which an old name's partition tells the new name's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from nsebus.avro.schema import DATE, INSTRUMENT, SOURCE, column, record
from nsebus.base.clock import to_date
from nsebus.derived.columns import IDENTITY_COLUMNS, VERSION, optional, price
from nsebus.derived.derivation import Table

LINKS = Table(
    "links",
    "source, instrument, trade date",
    record(
        "link",
        "A name passed to an instrument. A tombstone follows if the masters no longer show that",
        (
            SOURCE,
            column("trade_date", DATE, "The day of the first master that shows it"),
            INSTRUMENT,
            *IDENTITY_COLUMNS,
            optional("previous_instrument", "string", "Its name until then; null if it is new, or not known"),
            optional("previous_symbol", "string", "Its symbol until then"),
            price("previous_strike_price", "Its strike until then"),
            column(
                "kind",
                "string",
                "symbol, series, strike or expiry for what changed, with + between several; new for another "
                "instrument under an old name; revised where the tokens do not show how strikes were revised",
            ),
            column("name_reused", "boolean", "Whether earlier records of this name are another instrument's"),
            VERSION,
        ),
    ),
    shared_schema="link",
)
NEW = "new"
REVISED = "revised"

DEPARTURES = Table("internal.departures", "source, instrument, trade date", None)


class Link(NamedTuple):
    """A record of the links topic."""

    source: str
    trade_date: int
    instrument: str
    symbol: str
    series: str | None
    expiry_date: int | None
    strike_price: int | None
    option_type: str | None
    instrument_type: str | None
    previous_instrument: str | None
    previous_symbol: str | None
    previous_strike_price: int | None
    kind: str
    name_reused: bool

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Link":
        return cls._make(record[name] for name in cls._fields)


class Departure(NamedTuple):
    """An unexpired instrument that a master no longer lists by its name, with what a new name inherits."""

    source: str
    trade_date: int
    """Of that master."""
    instrument: str
    symbol: str
    series: str | None
    expiry_date: int | None
    strike_price: int | None
    option_type: str | None
    instrument_type: str | None
    token: int
    isin: str | None
    lot_size: int | None
    listed_on: int
    """The day of the master before."""
    closed_on: int | None = None
    close: int | None = None
    open_interest: int | None = None

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Departure":
        return cls._make(record[name] for name in cls._fields)


def key_of(record: Link | Departure) -> str:
    return f"{record.source}|{record.instrument}|{to_date(record.trade_date)}"
