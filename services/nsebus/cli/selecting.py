"""Options that say which of a topic's records a command takes."""

from collections.abc import Iterable
from datetime import date, timedelta
from typing import Annotated

import typer

from nsebus.base.clock import now, trade_date_at
from nsebus.bus import strays
from nsebus.bus.reader.plan import ReadPlan
from nsebus.bus.reader.selection import Order
from nsebus.cli.options import notice, parse_date

_POSITIONS = "start, end, an offset, offsets as 0=120,1=95, or a time (IST unless it has a zone)."
_DAYS_AGO = {"today": 0, "yesterday": 1}

TopicsArgument = Annotated[
    list[str], typer.Argument(metavar="TOPIC...", help="Such as fo.quote, with or without the prefix.")
]
FromOption = Annotated[str | None, typer.Option("--from", metavar="X", help=_POSITIONS)]
ToOption = Annotated[str | None, typer.Option("--to", metavar="X", help="Stop before this; spelt as --from.")]
TradeDateOption = Annotated[
    str | None, typer.Option("--date", metavar="YYYY-MM-DD", help="The trade date; or today, or yesterday.")
]
InstrumentsOption = Annotated[
    list[str] | None,
    typer.Option("--instrument", "-i", help="Only this instrument, or Corporate symbol. May be repeated."),
]
SymbolsOption = Annotated[
    list[str] | None, typer.Option("--symbol", help="Every instrument of this symbol. May be repeated.")
]
OrderOption = Annotated[
    Order | None,
    typer.Option(
        "--order",
        help="One timeline: as received, or by the exchange's time, in --from and --to too.",
    ),
]
SourceOption = Annotated[str | None, typer.Option("--source", help="Only this source.")]
LatestOption = Annotated[bool, typer.Option("--latest", help="Only each key's current value.")]


def parse_trade_date(text: str | None) -> date | None:
    if text in _DAYS_AGO:
        return trade_date_at(now()) - timedelta(days=_DAYS_AGO[text])
    return parse_date(text)


def names(given: list[str] | None) -> frozenset[str] | None:
    return frozenset(given) if given else None


def tell(notices: Iterable[str]) -> None:
    for each in notices:
        notice(each)


def tell_left_out(plans: Iterable[ReadPlan]) -> None:
    """A command that dropped something says so."""
    for plan in plans:
        if count := plan.filter.withdrawn:
            notice(f"left out {count:,} of the records of {plan.stream.name}, which were withdrawn")
    for topic, count in strays.counts().items():
        notice(f"left out {count:,} of the records of {topic}, which nsebus did not write")
