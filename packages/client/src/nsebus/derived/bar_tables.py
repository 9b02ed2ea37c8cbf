"""The topics that bars go to, and the one that counts what they left out."""

from nsebus.avro.schema import AMOUNT, INSTRUMENT, PRICE, SOURCE, TIME, TRADE_DATE, column, record
from nsebus.base.settings import Settings
from nsebus.derived.columns import IDENTITY_COLUMNS, PREVIOUS_CLOSE, VERSION, optional, price
from nsebus.derived.derivation import Table

DAY_INTERVAL = "1d"
SET_ASIDE = Table("internal.set-aside", "source, trade date", None)
"""Each partition counts its own, by reason."""

_BAR = record(
    "bar",
    "An instrument's trades in one interval",
    (
        SOURCE,
        TRADE_DATE,
        INSTRUMENT,
        *IDENTITY_COLUMNS,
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
        price("settlement_price", "On a contract's settled day bar, the price at which positions are marked"),
        column(
            "partial", "boolean", "Whether it took in trades from a gap, which may belong to earlier bars"
        ),
        column("closed", "boolean", "False while it is forming"),
        price("previous_close", f"On a day bar only. {PREVIOUS_CLOSE}"),
        VERSION,
    ),
)


def bar_tables(settings: Settings) -> list[Table]:
    return [*map(_bars_table, settings.bars.intervals), SET_ASIDE]


def _bars_table(interval: str) -> Table:
    days = None if interval == DAY_INTERVAL else lambda retention: retention.bar_days
    return Table(f"bars.{interval}", "source, instrument, start", _BAR, "bar", days)
