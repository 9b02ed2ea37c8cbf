"""What `repair` and `retract` share."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Annotated

import typer

from nsebus.base.errors import SetupError
from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.cli.options import notice
from nsebus.cli.selecting import parse_trade_date
from nsebus.transfer.repair import Changes, LoadedDay
from nsebus.transfer.waiting import taking_turns

SourceArgument = Annotated[str, typer.Argument(help="The source's name, such as fo.")]
DayOption = Annotated[
    str, typer.Option("--date", metavar="YYYY-MM-DD", help="The trade date; or today, or yesterday.")
]


@contextmanager
def loaded_day(source: str, date: str, *, changing: bool) -> Iterator[LoadedDay]:
    """A command that is `changing` the day looks at it only in its turn, so that what it sees still holds."""
    day = parse_trade_date(date)
    if not day:
        raise SetupError("the trade date is not given; add --date")
    bus = Bus(load_settings())
    with taking_turns(bus, notice) if changing else nullcontext():
        yield LoadedDay(bus, source, day, notice)


def listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.most_common()) or "none"


def tell_derived(changes: Changes) -> None:
    if changes.derived or not changes.tombstones:
        print(f"Derived records changed: {listed(changes.derived)}.")
    if changes.tombstones:
        print(f"Derived records removed: {listed(changes.tombstones)}.")
