"""What the settings and the calendar make of one source's trade date."""

from dataclasses import asdict, dataclass
from typing import Any, Self

from nsebus.base.calendar import SourceCalendar
from nsebus.base.clock import MINUTE, SECOND, to_date
from nsebus.base.settings import Settings
from nsebus.derived.bar_tables import DAY_INTERVAL
from nsebus.feeds.spec import FeedSpec, MarketSpec


@dataclass(frozen=True, slots=True)
class BarRules:
    """A day's hours and intervals. They are saved with it, so new settings move no bar until a rebuild."""

    sessions: list[Any]
    """Each is an open and a close."""
    extended_sessions: list[Any]
    lengths: list[int]
    """Of the intraday bars, in microseconds, shortest first."""
    daily: bool
    lookback: int
    """How long before its stamp a quote's interval starts."""
    turnover: bool
    open_interest: bool
    file_seconds: int = 60
    """The time between files."""

    @classmethod
    def of(
        cls, settings: Settings, name: str, spec: FeedSpec, trade_date: int, file_interval: int | None = None
    ) -> Self:
        """`file_interval` is what the files' folder or stamps show, in seconds."""
        source = settings.sources.get(name) or settings.source(name, spec.name)
        calendar, day = SourceCalendar(settings, name, source), to_date(trade_date)
        seconds = source.file_interval_seconds or file_interval or source.file_interval
        shortest, market = seconds * SECOND if spec.is_files else 0, spec.market or MarketSpec(inputs=())
        intervals = set(settings.bars.intervals)
        lengths = sorted(int(interval.removesuffix("m")) * MINUTE for interval in intervals - {DAY_INTERVAL})
        return cls(
            sessions=calendar.sessions(day),
            extended_sessions=calendar.sessions(day, extended=True),
            lengths=[length for length in lengths if length >= shortest],
            daily=DAY_INTERVAL in intervals,
            lookback=shortest if market.has_interval_prices else 0,
            turnover=market.has_turnover,
            open_interest=market.has_open_interest,
            file_seconds=seconds,
        )

    def save(self) -> dict[str, Any]:
        return asdict(self)
