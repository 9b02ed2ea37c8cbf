from typing import Annotated

import typer
from rich.console import Console
from rich.progress import DownloadColumn, Progress

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.cli.options import (
    DateOption,
    FeedOption,
    PathsArgument,
    SourceOption,
    choose_source,
    notice,
    parse_date,
)
from nsebus.transfer.ingest import ingest
from nsebus.transfer.inputs.plan import Plan
from nsebus.transfer.waiting import wait_until_flushed


def command(
    paths: PathsArgument,
    feed: FeedOption = None,
    source: SourceOption = None,
    date: DateOption = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Return once decoders and processors are done with it.")
    ] = False,
) -> None:
    """Publish captures or files to a source's raw topic. What was published before is not repeated."""
    settings = load_settings()
    name, chosen = choose_source(settings, feed, source)
    plan = Plan(paths, chosen, parse_date(date), settings.decoder.max_file_bytes, notice)
    bus, console = Bus(settings), Console(stderr=True)
    columns = (*Progress.get_default_columns(), DownloadColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
        task = progress.add_task("Publishing", total=plan.size)
        written = ingest(bus, name, chosen.feed, plan.raws(lambda size: progress.advance(task, size)))
    print(f"Published {len(written)} raw records to {bus.raw_topic(name)}.", flush=True)
    if wait:
        with console.status("Waiting for decoders and processors"):
            wait_until_flushed(bus, name, written.stop)
    if plan.damaged:
        raise typer.Exit(1)
