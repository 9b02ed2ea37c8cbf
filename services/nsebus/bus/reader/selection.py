"""Which of a topic's records a reader wants."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, time

from nsebus.base.clock import IST
from nsebus.base.errors import SetupError

START, END = "start", "end"

Position = str | int | datetime | Mapping[int, int]
"""`start`, `end`, an offset, an offset for each partition, or a time; or text that spells one of them."""

_OFFSETS = re.compile(r"[0-9]+=[0-9]+(,[0-9]+=[0-9]+)*")


@dataclass(frozen=True)
class Selection:
    start: Position = START
    end: Position | None = END
    """What stands here is left out. None goes on for ever."""
    trade_date: date | None = None
    instruments: frozenset[str] | None = None
    source: str | None = None
    latest: bool = False
    """Of what is there at first, only each key's last record."""
    waits: bool = False
    """Whether an end that has not come yet is waited for."""


def parse_position(position: Position, day: date) -> Position:
    """A time with no zone is IST, and one with no date is on `day`."""
    if isinstance(position, str) and position not in (START, END):
        position = _from_text(position.strip(), day)
    if isinstance(position, datetime) and position.tzinfo is None:
        return position.replace(tzinfo=IST)
    if not isinstance(position, str | int | datetime | Mapping):
        raise SetupError(f"{position!r} is no position; give a datetime, or select a day with trade_date")
    return position


def _from_text(text: str, day: date) -> Position:
    if re.fullmatch(r"-?[0-9]{1,19}", text):
        return int(text)
    if _OFFSETS.fullmatch(text):
        return {int(number): int(offset) for number, offset in (pair.split("=") for pair in text.split(","))}
    try:
        if re.match(r"[0-9]{1,2}:", text):
            return datetime.combine(day, time.fromisoformat(text if text[2] == ":" else f"0{text}"))
        return datetime.fromisoformat(text)
    except (ValueError, IndexError):
        raise SetupError(
            f"{text!r} is no position; use start, end, an offset, or a time such as 2024-11-28T09:15 or 09:15"
        ) from None
