import os
import sys
from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.cli import selecting
from nsebus.cli.options import notice
from nsebus.reader.plan import make_plans
from nsebus.reader.selection import END, START, Selection
from nsebus.reader.stream import find_streams
from nsebus.transfer.shaping import Shaping, shape
from nsebus.transfer.tail import print_table, tail


def command(
    topics: selecting.TopicsArgument,
    start: selecting.FromOption = None,
    end: selecting.ToOption = None,
    date: selecting.TradeDateOption = None,
    instruments: selecting.InstrumentsOption = None,
    symbols: selecting.SymbolsOption = None,
    source: selecting.SourceOption = None,
    latest: selecting.LatestOption = False,
    versions: selecting.VersionsOption = False,
    partial: selecting.PartialOption = False,
    adjust: selecting.AdjustOption = False,
    no_follow: selecting.NoFollowOption = False,
    interval: selecting.IntervalOption = None,
    as_of: selecting.AsOfOption = None,
    order: selecting.OrderOption = None,
    speed: Annotated[
        float | None, typer.Option(help="Pace the timeline at this many times its own clock.")
    ] = None,
    follow: Annotated[
        bool,
        typer.Option("--follow", "-f", help="Go on live after --date or --latest, or until a later --to."),
    ] = False,
    fields: Annotated[str | None, typer.Option(help="Only these fields, separated by commas.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="JSON lines, even on a terminal.")] = False,
) -> None:
    """Print records: a table on a terminal, else JSON lines. Alone, it follows live data."""
    shaping = Shaping(adjust, not no_follow, interval, as_of)
    looks_back = bool(date or latest or end or shaping.needs_table)
    selection = Selection(
        start=start or (START if looks_back else END),
        end=end or (END if looks_back and not follow else None),
        trade_date=selecting.parse_trade_date(date),
        instruments=selecting.names(instruments),
        symbols=selecting.names(symbols),
        source=source,
        latest=latest,
        versions=versions,
        partial=partial,
        order=order,
        speed=speed,
        waits=follow,
    )
    streams = find_streams(Bus(load_settings()), topics)
    selection, table, notices = shape(streams, selection, shaping)
    plans = make_plans(streams, selection) if table is None else []
    selecting.tell(notices)
    selecting.tell(each for plan in plans for each in plan.notices)
    names = [name.strip() for name in fields.split(",")] if fields else None
    as_table = sys.stdout.isatty() and not as_json
    try:
        if table is None:
            tail(plans, names, notice, as_table=as_table)
        else:
            print_table(streams[0], table, names, as_table=as_table)
    except (KeyboardInterrupt, BrokenPipeError):  # the usual ways to end it, so neither is a failure
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    selecting.tell_left_out(plans)
