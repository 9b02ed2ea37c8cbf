from collections.abc import Iterator
from functools import cache
from typing import Annotated

import typer

from nsebus.base.settings import Source, load_settings
from nsebus.bus.raw import Raw
from nsebus.cli.options import (
    DateOption,
    FeedOption,
    PathsArgument,
    SourceOption,
    choose_source,
    notice,
    parse_date,
)
from nsebus.codec.json_lines import to_json
from nsebus.decoder.offline import OfflineDecoder
from nsebus.diagnostics.summary.report import describe_tally, summarise
from nsebus.transfer.inputs.reader import InputReader


def command(
    paths: PathsArgument,
    feed: FeedOption = None,
    source: SourceOption = None,
    date: DateOption = None,
    summary: Annotated[
        bool,
        typer.Option(
            "--summary",
            help="Print no records: set the input against what is expected, and propose settings.",
        ),
    ] = False,
) -> None:
    """Decode captures or files to JSON lines, with no Kafka. Exits 1 if there was a dead letter."""
    settings = load_settings()
    name, chosen = choose_source(settings, feed, source)
    day, limit, notice_once = parse_date(date), settings.decoder.max_file_bytes, cache(notice)
    reader = InputReader(paths, chosen, day, limit, notice_once)
    if reader.wrong_date:
        notice(reader.wrong_date)

    def read(as_source: Source) -> Iterator[Raw]:
        return (
            reader if as_source is chosen else InputReader(paths, as_source, day, limit, notice_once)
        ).raws()

    if summary:
        found = summarise(settings, name, chosen, read)
        print(found.text)
        raise typer.Exit(int(reader.damaged or found.has_dead_letters))
    decoder = OfflineDecoder(settings, name)
    for topic, record in decoder.records(reader.raws()):
        print(to_json({"topic": f"{settings.prefix}.{topic}", **record}))
    notice(describe_tally(decoder.tally))
    if reader.damaged or any(outcome == "dead letter" for outcome, _ in decoder.tally):
        raise typer.Exit(1)
