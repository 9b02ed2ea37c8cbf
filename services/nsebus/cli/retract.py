from typing import Annotated

import typer

from nsebus.bus.raw import Action
from nsebus.cli.mending import DayOption, SourceArgument, listed, loaded_day, tell_derived


def command(
    source: SourceArgument,
    date: DayOption,
    yes: Annotated[bool, typer.Option("--yes", help="Do it. Without this, only say what would go.")] = False,
) -> None:
    """Withdraw a source's day as loaded so far, so that the right one can be loaded."""
    with loaded_day(source, date, changing=yes) as loaded:
        counts = f"records, {listed(loaded.records())}; dead letters, {listed(loaded.letters)}"
        held = f"{source} on {loaded.day}: {counts}"
        if not yes:
            print(f"This would withdraw {held}; and all that is derived from them.\nAdd --yes to do it.")
            return
        changes = loaded.apply(Action.RETRACT)
    print(f"Withdrew {held}.")
    tell_derived(changes)
