from pathlib import Path
from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.cli import selecting
from nsebus.cli.options import notice
from nsebus.cli.progress import working
from nsebus.reader.plan import make_plans
from nsebus.reader.selection import END, START, Selection
from nsebus.reader.stream import find_streams
from nsebus.transfer.export.run import export, export_table
from nsebus.transfer.shaping import Shaping, shape


def command(
    topics: selecting.TopicsArgument,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="Ends in .parquet, .csv, .jsonl or .avro; for a raw topic, any other name."
        ),
    ],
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
) -> None:
    """Write a topic's records to a file, or a raw topic to a capture that ingest takes back."""
    streams = find_streams(Bus(load_settings()), topics)
    selection = Selection(
        start=start or START,
        end=end or END,
        trade_date=selecting.parse_trade_date(date),
        instruments=selecting.names(instruments),
        symbols=selecting.names(symbols),
        source=source,
        latest=latest,
        versions=versions,
        partial=partial,
        order=order,
    )
    selection, table, notices = shape(streams, selection, Shaping(adjust, not no_follow, interval, as_of))
    selecting.tell(notices)
    if table is not None:
        export_table(streams[0], table, output.expanduser())
        print(f"Wrote {len(table):,} records of {streams[0].name} to {output}.")
        return
    plans = make_plans(streams, selection)
    selecting.tell(each for plan in plans for each in plan.notices)
    with working("Exporting") as advance:
        count = export(plans, output.expanduser(), advance, notice)
    selecting.tell_left_out(plans)
    print(f"Wrote {count:,} records of {' and '.join(stream.name for stream in streams)} to {output}.")
