from collections.abc import Container, Iterable, Iterator
from typing import Any

from nsebus.processors.logic import Output
from nsebus.processors.markets.phase import Phase
from nsebus.processors.markets.plan import Plan
from nsebus.processors.markets.rows import EndOfDay, Interest, Quote

class Day:
    source: str
    trade_date: int
    def __init__(self, source: str, trade_date: int, plan: Plan) -> None: ...
    def add_quotes(self, quotes: Iterable[Quote], extended: Container[str], *, index: bool = False) -> None:
        """`extended` names the contracts that keep the extended market's hours."""

    def add_interests(self, rows: Iterable[Interest]) -> None: ...
    def settle(self, rows: Iterable[EndOfDay]) -> None: ...
    def review(self) -> None:
        """Has the next `drain` look at every bar, since the market's phase has changed."""

    def drain(self, phase: Phase) -> Iterator[Output]: ...
    def save(self) -> dict[str, Any]: ...
    @staticmethod
    def restore(source: str, trade_date: int, saved: dict[str, Any]) -> Day: ...
