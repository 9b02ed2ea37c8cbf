from typing import Annotated

import typer
from rich.console import Console

from nsebus.base.settings import load_settings
from nsebus.demo.run import run_demo
from nsebus.simulator.days.day import FULL_DAY_MINUTES
from nsebus.simulator.faults import Faults
from nsebus.simulator.programme import parse_faults


def command(
    seconds: Annotated[float, typer.Option(min=1, max=600, help="How long the day takes to play.")] = 20,
    minutes: Annotated[int, typer.Option(min=1, max=FULL_DAY_MINUTES, help="Of trading.")] = 120,
    seed: Annotated[int, typer.Option(help="Another seed gives another day.")] = 0,
    fault: Annotated[
        list[str] | None, typer.Option(help="As for simulate; drop makes the checks fail.")
    ] = None,
) -> None:
    """Run all five products on this machine against the simulator, and check the totals."""
    faults = Faults(parse_faults(fault or ()), seed, seconds=0.5)
    console = Console(highlight=False, markup=False)
    if not run_demo(load_settings().kafka, console, seconds=seconds, minutes=minutes, faults=faults):
        raise typer.Exit(1)
