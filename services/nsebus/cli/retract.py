from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Action
from nsebus.cli.mending import DayOption, SourceArgument, listed, parse_day, tell_derived
from nsebus.transfer.repair import LoadedDay


def command(
    source: SourceArgument,
    date: DayOption,
    yes: Annotated[bool, typer.Option("--yes", help="Do it. Without this, only say what would go.")] = False,
) -> None:
    """Withdraw a source's day as loaded so far, so that the right one can be loaded."""
    day = parse_day(date)
    loaded = LoadedDay(Bus(load_settings()), source, day)
    held = f"{source} on {day}: records, {listed(loaded.records())}; dead letters, {listed(loaded.letters)}"
    if not yes:
        print(f"This would withdraw {held}; and all that is derived from them.\nAdd --yes to do it.")
        return
    changes = loaded.apply(Action.RETRACT)
    print(f"Withdrew {held}.")
    tell_derived(changes)
