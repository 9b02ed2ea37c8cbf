"""Which of a topic's records a reader wants."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any, Final, Literal

from nsebus.base.clock import DAY, IST, IST_OFFSET, to_days
from nsebus.base.errors import SetupError

START = "start"
END = "end"

Position = str | int | datetime | Mapping[Any, int]
"""`start`, `end`, an offset, an offset for each partition, or a time; or text that spells one of them.
With several topics, a partition is a topic's full name and a number."""

Order = Literal["received", "event"]
RECEIVED: Final = "received"
EVENT: Final = "event"
SLACK_SECONDS = 1.0

_OFFSETS = re.compile(r"[0-9]+=[0-9]+(,[0-9]+=[0-9]+)*")


@dataclass(frozen=True)
class Selection:
    """Which records to read, and in what order."""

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
    symbols: frozenset[str] | None = None
    """Their instruments are taken as well as `instruments`."""
    other_names: frozenset[str] = frozenset()
    """Those among the names that nobody typed, and that need not be known."""
    order: Order | None = None
    speed: float | None = None
    slack: float = SLACK_SECONDS
    """How long a live record waits for earlier ones, when there is an order."""
    withdrawn: bool = False
    """Whether to keep what `nsebus retract` has withdrawn."""
    versions: bool = False
    """Whether a read that ends gives every version of a compacted topic's keys, and not just what stands."""
    partial: bool = False
    """Whether to take what there is of a day that is not whole."""
    kafka_only: bool = False
    """Whether to read just what Kafka keeps, asking nothing of the catalogue of days."""

    def __post_init__(self) -> None:
        if self.order not in (None, RECEIVED, EVENT):
            raise SetupError(f"there is no order {self.order!r}; use {RECEIVED} or {EVENT}")
        if self.speed is not None and not self.speed > 0:
            raise SetupError(f"{self.speed:g} is no speed; give a number above 0, or none for full speed")
        if not 0 <= self.slack < float("inf"):
            raise SetupError(f"{self.slack:g} is no slack; give a number of seconds, 0 or more")
        for names, what in ((self.instruments, "instruments"), (self.symbols, "symbols")):
            if names is not None and not names:
                raise SetupError(f"the list of {what} is empty; name one, or leave it out to get all")

    @property
    def names(self) -> frozenset[str]:
        """The instruments and the symbols."""
        return frozenset((*(self.instruments or ()), *(self.symbols or ())))


def dates_between(since: int | None, until: int | None) -> range:
    """The trade dates, in days since 1970, that the times from `since` to before `until` touch."""
    first = to_days(date.min) if since is None else (since + IST_OFFSET) // DAY
    last = to_days(date.max) if until is None else (until + IST_OFFSET - 1) // DAY
    return range(first, last + 1)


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
