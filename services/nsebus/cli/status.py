from dataclasses import asdict
from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.codec.json_lines import to_json
from nsebus.diagnostics.status.gathering import gather
from nsebus.diagnostics.status.problems import problems_in
from nsebus.diagnostics.status.screen import draw
from nsebus.runtime.terminal import show


def command(
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead.")] = False,
) -> None:
    """Show sources, gaps, dead letters and lag. Exit 1 if something is wrong."""
    report = gather(Bus(load_settings()))
    problems = problems_in(report)
    if as_json:
        print(to_json(asdict(report) | {"problems": problems}))
    else:
        show(draw(report, problems))
    raise typer.Exit(1 if problems else 0)
