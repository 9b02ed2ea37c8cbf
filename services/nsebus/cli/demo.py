from typing import Annotated

import typer
from rich.console import Console

from nsebus.base.settings import load_settings
from nsebus.demo.run import run_demo
from nsebus.simulator.days.day import FULL_DAY_MINUTES
from nsebus.simulator.faults import Faults
from nsebus.simulator.programme import parse_faults


def command(
    stay: Annotated[
        bool,
        typer.Option("--stay", help="Play a whole day slowly, and serve the gateway's page until Ctrl-C."),
    ] = False,
    seconds: Annotated[
        float | None,
        typer.Option(
            min=1, max=3600, help="How long the day takes to play. Default: 20, or 1200 with --stay."
        ),
    ] = None,
    minutes: Annotated[
        int | None,
        typer.Option(min=1, max=FULL_DAY_MINUTES, help="Of trading. Default: 120, or all with --stay."),
    ] = None,
    seed: Annotated[int, typer.Option(help="Another seed gives another day.")] = 0,
    fault: Annotated[
        list[str] | None, typer.Option(help="As for simulate; drop makes the checks fail.")
    ] = None,
) -> None:
    """Run all five products on this machine against the simulator, and check the totals."""
    faults = Faults(parse_faults(fault or ()), seed, seconds=0.5)
    console = Console(highlight=False, markup=False)
    seconds, minutes = seconds or (1200 if stay else 20), minutes or (FULL_DAY_MINUTES if stay else 120)
    if not run_demo(
        load_settings().kafka, console, seconds=seconds, minutes=minutes, faults=faults, stays=stay
    ):
        raise typer.Exit(1)
