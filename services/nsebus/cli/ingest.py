from typing import Annotated

import typer
from rich.console import Console
from rich.progress import DownloadColumn, Progress

from nsebus.base.errors import SetupError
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
from nsebus.transfer.inputs.reader import InputReader
from nsebus.transfer.waiting import wait_until_flushed


def command(
    paths: PathsArgument,
    feed: FeedOption = None,
    source: SourceOption = None,
    date: DateOption = None,
    force_date: Annotated[
        bool, typer.Option("--force-date", help="Load it even if its time stamps are of another day.")
    ] = False,
    wait: Annotated[
        bool, typer.Option("--wait", help="Return once decoders and processors are done with it.")
    ] = False,
) -> None:
    """Publish captures or files to a source's raw topic. What was published before is not repeated."""
    settings = load_settings()
    name, chosen = choose_source(settings, feed, source)
    reader = InputReader(
        paths, chosen, parse_date(date), settings.decoder.max_file_bytes, notice, force_date=force_date
    )
    if reader.wrong_date and not force_date:
        raise SetupError(f"{reader.wrong_date}, or add --force-date if the stamps are wrong")
    bus, console = Bus(settings), Console(stderr=True)
    columns = (*Progress.get_default_columns(), DownloadColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
        task = progress.add_task("Publishing", total=reader.size)
        written = ingest(bus, name, chosen.feed, reader.raws(lambda size: progress.advance(task, size)))
    print(f"Published {len(written)} raw records to {bus.raw_topic(name)}.", flush=True)
    if wait:
        with console.status("Waiting for decoders and processors"):
            wait_until_flushed(bus, name, written.stop)
    if reader.damaged:
        raise typer.Exit(1)
