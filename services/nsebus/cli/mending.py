"""What `repair` and `retract` share."""

from collections import Counter
from datetime import date
from typing import Annotated

import typer

from nsebus.base.errors import SetupError
from nsebus.cli.selecting import parse_trade_date
from nsebus.transfer.repair import Changes

SourceArgument = Annotated[str, typer.Argument(help="The source's name, such as fo.")]
DayOption = Annotated[
    str, typer.Option("--date", metavar="YYYY-MM-DD", help="The trade date; or today, or yesterday.")
]


def parse_day(text: str) -> date:
    if day := parse_trade_date(text):
        return day
    raise SetupError("the trade date is not given; add --date")


def listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.most_common()) or "none"


def tell_derived(changes: Changes) -> None:
    print(f"Derived records changed: {listed(changes.derived)}.")
    if changes.tombstones:
        print(f"Derived records removed: {listed(changes.tombstones)}.")
