"""What the settings make of one source's trade date."""

from dataclasses import asdict, dataclass
from typing import Any, Self

from nsebus.base.calendar import SourceCalendar
from nsebus.base.clock import MINUTE, SECOND, to_date
from nsebus.base.settings import Feed, Settings
from nsebus.base.settings.source import FILE_FEEDS
from nsebus.bus.derived.markets import DAY_INTERVAL


@dataclass(frozen=True, slots=True)
class Plan:
    """It is saved with its day, so that a change of settings cannot move bars that have begun."""

    hours: tuple[int, int]
    extended_hours: tuple[int, int]
    lengths: tuple[int, ...]
    """Of the intraday bars, in microseconds."""
    daily: bool
    lookback: int
    """How long before its stamp a quote's interval starts."""
    turnover: bool
    open_interest: bool

    def save(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        values: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in saved.items()}
        return cls(**values)


def plan_for(settings: Settings, name: str, feed: Feed, trade_date: int) -> Plan | None:
    """None for a mock day, which feeds no derived topic."""
    source = settings.sources.get(name) or settings.source(name, feed)
    calendar, day = SourceCalendar(settings, name, source), to_date(trade_date)
    session, extended = calendar.session(day), calendar.session(day, extended=True)
    if session.mock:
        return None
    shortest = source.file_interval * SECOND if feed in FILE_FEEDS else 0
    intervals = set(settings.bars.intervals)
    lengths = sorted(int(interval.removesuffix("m")) * MINUTE for interval in intervals - {DAY_INTERVAL})
    return Plan(
        hours=(session.open, session.close),
        extended_hours=(extended.open, extended.close),
        lengths=tuple(length for length in lengths if length >= shortest),
        daily=DAY_INTERVAL in intervals,
        lookback=shortest if feed == "snapshot" else 0,
        turnover=feed != "snapshot",
        open_interest=feed == "fo",
    )
