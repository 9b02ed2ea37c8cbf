"""The columns that several derived topics have."""

from nsebus.avro.schema import DATE, PRICE, AvroType, Schema, column
from nsebus.feeds.fields import DOCS

VERSION = column("version", "long", "Counts the inputs that changed it; of two copies, the higher is newer")
PREVIOUS_CLOSE = (
    "Its last official close, under whichever name, adjusted for an action that has gone ex since. "
    "With no such record, the feed's own figure"
)


def optional(name: str, avro_type: AvroType, doc: str = "") -> Schema:
    return column(name, avro_type, doc or DOCS[name], nullable=True)


def price(name: str, doc: str = "") -> Schema:
    return optional(name, PRICE, f"{doc or DOCS[name]} (rupees)")


IDENTITY_COLUMNS = (
    optional("symbol", "string", "NSE's symbol, a contract's underlying or an index's name"),
    optional("series", "string", "A security's series, such as EQ"),
    optional("expiry_date", DATE, "A contract's last day"),
    price("strike_price", "An option's strike"),
    optional("option_type", "string", "CE for a call, PE for a put"),
    optional("instrument_type", "string", "A contract's type: FUTIDX, FUTSTK, OPTIDX, OPTSTK and the like"),
)
