"""Options that say which of a topic's records a command takes."""

from collections.abc import Iterable
from datetime import date, timedelta
from typing import Annotated

import typer

from nsebus.base.clock import now, trade_date_at
from nsebus.bus import strays
from nsebus.cli.options import notice, parse_date
from nsebus.reader.plan import ReadPlan
from nsebus.reader.selection import Order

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
VersionsOption = Annotated[
    bool, typer.Option("--versions", help="Every version of a compacted topic's keys, not just what stands.")
]
PartialOption = Annotated[
    bool, typer.Option("--partial", help="Take what there is of a day that is not whole.")
]
AdjustOption = Annotated[bool, typer.Option("--adjust", help="Correct for bonuses, splits and rolls.")]
NoFollowOption = Annotated[
    bool, typer.Option("--no-follow", help="Take each name literally, without the instrument's other names.")
]
IntervalOption = Annotated[str | None, typer.Option("--interval", help="Sum the bars, as 3m, 1w or 1M.")]
AsOfOption = Annotated[
    str | None,
    typer.Option("--as-of", metavar="X", help="What was known at the end of this date, or at this time."),
]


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
        tell(map(str, plan.incomplete))
        if count := plan.filter.withdrawn:
            notice(f"left out {count:,} of the records of {plan.stream.name}, which were withdrawn")
    for topic, count in strays.counts().items():
        notice(f"left out {count:,} of the records of {topic}, which nsebus did not write")
