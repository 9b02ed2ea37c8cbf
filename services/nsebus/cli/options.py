"""Options that several commands share."""

import sys
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from nsebus.base.errors import SetupError
from nsebus.base.settings import Feed, Settings, Source
from nsebus.base.settings.source import FEEDS
from nsebus.base.text import printable, suggest

DateOption = Annotated[str | None, typer.Option("--date", metavar="YYYY-MM-DD", help="The trade date.")]


def parse_date(text: str | None) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise SetupError(f"{text!r} is not a date; write it as 2024-11-28") from None


def parse_feed(text: str) -> Feed:
    for feed in FEEDS:
        if feed == text:
            return feed
    raise SetupError(f"there is no feed {text!r}; {suggest(text, FEEDS)}")


PathsArgument = Annotated[
    list[Path],
    typer.Argument(help="Captures (also pcap, pcapng and gzip), files or folders."),
]
FeedOption = Annotated[str | None, typer.Option("--feed", help=f"One of {', '.join(FEEDS)}.")]
SourceOption = Annotated[str | None, typer.Option("--source", help="The source's name, if not the feed's.")]


def choose_source(settings: Settings, feed: str | None, name: str | None) -> tuple[str, Source]:
    chosen = name or feed
    if chosen is None:
        raise SetupError(f"the feed is not given; add --feed with one of {', '.join(FEEDS)}")
    return chosen, settings.source(chosen, parse_feed(feed) if feed else None)


def notice(message: str) -> None:
    print(f"nsebus: {printable(message)}", file=sys.stderr)
