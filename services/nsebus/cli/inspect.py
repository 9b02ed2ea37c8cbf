from typing import Annotated

import typer

from nsebus.base.errors import SetupError
from nsebus.base.settings import load_settings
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
from nsebus.decoder.outlet import Tally
from nsebus.diagnostics.census import report, take_census
from nsebus.transfer.inputs.reader import InputReader


def command(
    paths: PathsArgument,
    feed: FeedOption = None,
    source: SourceOption = None,
    date: DateOption = None,
    census: Annotated[
        bool, typer.Option("--census", help="List the codes instead of decoding them.")
    ] = False,
) -> None:
    """Decode captures or files to JSON lines, with no Kafka. Exits 1 if there was a dead letter."""
    settings = load_settings()
    name, chosen = choose_source(settings, feed, source)
    reader = InputReader(paths, chosen, parse_date(date), settings.decoder.max_file_bytes, notice)
    if reader.wrong_date:
        notice(reader.wrong_date)
    if census:
        if chosen.spec.is_files:
            raise SetupError(f"{chosen.feed} has no code numbers to list; leave out --census")
        print(*report(take_census(reader.raws(), name, chosen), name, chosen), sep="\n")
        return
    decoder = OfflineDecoder(settings, name)
    for topic, record in decoder.records(reader.raws()):
        print(to_json({"topic": f"{settings.prefix}.{topic}", **record}))
    notice(_summary(decoder.tally))
    if reader.damaged or any(outcome == "dead letter" for outcome, _ in decoder.tally):
        raise typer.Exit(1)


def _summary(tally: Tally) -> str:
    published = sum(count for (outcome, _), count in tally.items() if outcome == "published")
    others = (
        f"{count} {' '.join(key).strip()}" for key, count in sorted(tally.items()) if key[0] != "published"
    )
    return "; ".join((f"{published} decoded", *others))
