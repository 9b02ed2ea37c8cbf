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
from nsebus.transfer.ingest import publish
from nsebus.transfer.inputs.reader import InputReader
from nsebus.transfer.outcome import advice, dead_letters_end, read_outcome, summary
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
        bool, typer.Option("--wait", help="Wait for decoders and processors, and say what became of it.")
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
    if reader.is_undated:
        raise SetupError(f"nothing in {reader.paths[0]} says which day it is of; give --date YYYY-MM-DD")
    bus, console = Bus(settings), Console(stderr=True)
    dead_letters_start = dead_letters_end(bus) if wait else 0
    columns = (*Progress.get_default_columns(), DownloadColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
        task = progress.add_task("Publishing", total=reader.size)
        offsets = publish(bus, name, chosen.feed, reader.raws(lambda size: progress.advance(task, size)))
    records = sum(last - first + 1 for first, last in offsets)
    print(f"Published {records} raw records to {bus.raw_topic(name)}.", flush=True)
    has_conflict = False
    if wait:
        with console.status("Waiting for decoders and processors"):
            wait_until_flushed(bus, name, offsets[-1][1] + 1 if offsets else 0)
            outcome = read_outcome(bus, name, reader.origin, offsets, dead_letters_start)
        print(summary(outcome, "files" if chosen.spec.is_files else "messages"), flush=True)
        for line in advice(outcome, name):
            notice(line)
        has_conflict = bool(outcome.conflicts)
    else:
        notice("repeats, conflicts and dead letters show only later; --wait reports them")
    if reader.damaged or has_conflict:
        raise typer.Exit(1)
