"""Options that several commands share."""

from datetime import date
from typing import Annotated

import typer

from nsebus.base.errors import SetupError
from nsebus.base.settings import Feed
from nsebus.base.settings.source import FEEDS
from nsebus.base.text import suggest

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
