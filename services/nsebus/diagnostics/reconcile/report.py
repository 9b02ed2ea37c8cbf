"""One source's answer, and its wording."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Any

from nsebus.base.text import printable
from nsebus.diagnostics.reconcile.rules import Difference, Miscount, OpenGap


@dataclass
class DayReport:
    """Whether one source's day was complete, and if not why."""

    source: str
    trade_date: date
    absent: list[str] = field(default_factory=list)
    """What the day lacks altogether."""
    open_gaps: list[OpenGap] = field(default_factory=list)
    dead_letters: Counter[str] = field(default_factory=Counter)
    miscounts: list[Miscount] = field(default_factory=list)
    differences: list[Difference] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    """What else is wrong, each with its remedy."""
    set_aside: Counter[str] = field(default_factory=Counter)
    """What the bars left out, by reason."""
    notes: list[str] = field(default_factory=list)
    """What was compared, and what could not be."""

    @property
    def complete(self) -> bool:
        findings = self.open_gaps, self.dead_letters, self.miscounts, self.differences
        return not (self.absent or self.problems or any(findings))

    def as_record(self) -> dict[str, Any]:
        named = {
            name: [each._asdict() for each in getattr(self, name)]
            for name in ("open_gaps", "miscounts", "differences")
        }
        return vars(self) | named | {"complete": self.complete}

    def lines(self) -> Iterator[str]:
        yield f"{self.source} on {self.trade_date}: {'complete' if self.complete else 'NOT COMPLETE'}"
        yield from (f"  {line}" for line in (*self.absent, *self.problems, *self._findings(), *self.notes))

    def _findings(self) -> Iterator[str]:
        for stream, run, first, last in self.open_gaps:
            restarted = f", after restart {run}" if run else ""
            yield f"open gap: {stream} {first} to {last}{restarted} ({last - first + 1:,} missing)"
        for reason, count in self.dead_letters.most_common():
            yield f"dead letters: {count:,} {reason}"
        for code, announced, received in self.miscounts:
            yield f"{code} messages: {announced:,} announced, {received:,} received"
        for instrument, figure, bars, exchange in self.differences:
            theirs = "no end-of-day record" if exchange is None else f"{_number(exchange)} at end of day"
            yield f"{printable(instrument)} {figure}: {_number(bars)} in bars, {theirs}"


def _number(value: int | Decimal | None) -> str:
    return f"{value:,.4f}".removesuffix("00") if isinstance(value, Decimal) else f"{value:,}"
