from typing import Annotated

import typer

from nsebus.base.clock import now, trade_date_at
from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.cli import selecting
from nsebus.codec.json_lines import to_json
from nsebus.diagnostics.reconcile.run import reconcile


def command(
    date: selecting.TradeDateOption = None,
    source: selecting.SourceOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="A line of JSON for each source.")] = False,
) -> None:
    """Say whether a day, by default today, was complete. Exit 1 if anything is missing or differs."""
    day = selecting.parse_trade_date(date) or trade_date_at(now())
    reports = reconcile(Bus(load_settings()), day, source)
    for report in reports:
        print(to_json(report.as_record()) if as_json else "\n".join(report.lines()))
    if not all(report.complete for report in reports):
        raise typer.Exit(1)
