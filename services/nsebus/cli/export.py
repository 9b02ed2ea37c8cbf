from pathlib import Path
from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.reader.plan import make_plan
from nsebus.bus.reader.selection import END, START, Selection
from nsebus.bus.reader.stream import find_stream
from nsebus.cli import selecting
from nsebus.cli.options import notice
from nsebus.cli.progress import working
from nsebus.transfer.export.run import export


def command(
    topic: selecting.TopicArgument,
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
    source: selecting.SourceOption = None,
    latest: selecting.LatestOption = False,
) -> None:
    """Write a topic's records to a file, or a raw topic to a capture that ingest takes back."""
    stream = find_stream(Bus(load_settings()), topic)
    selection = Selection(
        start=start or START,
        end=end or END,
        trade_date=selecting.parse_trade_date(date),
        instruments=frozenset(instruments) if instruments else None,
        source=source,
        latest=latest,
    )
    plan = make_plan(stream, selection)
    selecting.tell(plan.notices)
    with working("Exporting") as advance:
        count = export(plan, output.expanduser(), advance, notice)
    print(f"Wrote {count:,} records of {stream.name} to {output}.")
    if stream.topic.compacted and not latest:
        notice(f"{stream.name} may hold several versions of a key; --latest keeps only the last")
