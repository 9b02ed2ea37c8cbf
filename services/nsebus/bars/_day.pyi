from collections.abc import Iterable, Iterator
from typing import Any

from nsebus.bars.derivation import EndOfDay, OpenInterestRow
from nsebus.bars.gaps import OpenGaps
from nsebus.bars.market_status import MarketStatus
from nsebus.bars.rules import BarRules
from nsebus.derived.derivation import Output, PreviousClose
from nsebus.derived.rows import Quote

class Day:
    rules: BarRules | None
    """Set them before adding anything."""
    has_quotes: bool
    is_disordered: bool
    """Whether something came too late to take its proper place."""
    missing_files: OpenGaps | None
    previous_close: PreviousClose
    started_late: bool
    has_first_bars: bool
    """Whether any was published whose `partial` rests on `started_late`."""
    set_aside: dict[str, int]
    def __init__(self, source: str, trade_date: int, status: MarketStatus) -> None: ...
    def add_quotes(self, quotes: Iterable[Quote], gaps: OpenGaps | None, is_index: bool) -> None:
        """`gaps` is None while none has been filled."""

    def add_open_interest(self, rows: Iterable[OpenInterestRow]) -> None: ...
    def settle(self, rows: Iterable[EndOfDay]) -> None: ...
    def set_extended(self, instrument: str, extended: bool) -> None:
        """Whether a contract keeps the extended market's hours."""

    def set_clock(self, first: int, now: int) -> None: ...
    def review(self) -> None:
        """Has the next `drain` look at every bar, since a market's status has changed."""

    def review_previous_closes(self) -> None: ...
    def drain(self) -> Iterator[Output]: ...
    def save(self) -> dict[str, Any]: ...
    def restore(self, saved: dict[str, Any]) -> None: ...
