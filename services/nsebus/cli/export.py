from pathlib import Path
from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.reader.plan import make_plans
from nsebus.bus.reader.selection import END, START, Selection
from nsebus.bus.reader.stream import find_streams
from nsebus.cli import selecting
from nsebus.cli.options import notice
from nsebus.cli.progress import working
from nsebus.transfer.export.run import export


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
        order=order,
    )
    plans = make_plans(streams, selection)
    selecting.tell(each for plan in plans for each in plan.notices)
    with working("Exporting") as advance:
        count = export(plans, output.expanduser(), advance, notice)
    selecting.tell_left_out(plans)
    print(f"Wrote {count:,} records of {' and '.join(stream.name for stream in streams)} to {output}.")
    for stream in streams:
        if stream.topic.compacted and not latest:
            notice(
                f"{stream.name} may hold several versions of a key, withdrawn ones too; "
                "--latest keeps only the current one"
            )
