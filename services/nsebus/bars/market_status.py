"""Whether a source's markets have closed, or opened again, on one trade date."""

from dataclasses import dataclass, field
from typing import NamedTuple

from nsebus.derived.rows import Quote


class StatusRow(NamedTuple):
    """A market status, or the end of the feed."""

    sequence: int | None
    late: bool
    market_type: str | None
    status: str | None
    """None for the end of the feed."""


@dataclass
class MarketStatus:
    """The statuses so far of the normal market, N, and the extended one, X."""

    closed: dict[str, bool] = field(default_factory=dict)
    sequences: dict[str, int] = field(default_factory=dict)
    """The number of the status that stands."""
    reopenings: list[int] = field(default_factory=list)
    """The numbers of the statuses that opened the normal market again."""
    ended: bool = False
    was_filled: bool = False
    """Whether a status came late, so that the decoder marked some quotes' sessions without it."""

    def add(self, row: StatusRow) -> None:
        if row.status is None:
            self.ended = True
        elif row.market_type in ("N", "X") and row.status in ("OPEN", "CLOSED"):
            market, sequence = row.market_type, row.sequence or 0
            self.was_filled |= row.late
            if row.late and sequence < self.sequences.get(market, 0):
                return
            if market == "N" and self.closed.get(market) and row.status == "OPEN":
                self.reopenings.append(sequence)
            self.closed[market], self.sequences[market] = row.status == "CLOSED", sequence

    def is_closed(self, *, extended: bool) -> bool:
        return self.ended or self.closed.get("X" if extended else "N", False)

    def reopenings_before(self, quote: Quote) -> int:
        if quote.sequence is None or not (quote.session is None or quote.late or self.was_filled):
            return quote.session or 0
        return sum(sequence < quote.sequence for sequence in self.reopenings)
