"""Whether a source's markets have closed on one trade date."""

from dataclasses import dataclass, field

from nsebus.processors.markets.rows import Status


@dataclass
class Phase:
    closed: dict[str, bool] = field(default_factory=dict)
    """By market type."""
    sequences: dict[str, int] = field(default_factory=dict)
    """The number of the status that stands, by market type."""
    reopenings: int = 0
    """A special day may have two sittings."""
    ended: bool = False

    def add(self, row: Status) -> None:
        if row.status is None:
            self.ended = True
        elif row.market_type in ("N", "X") and row.status in ("OPEN", "CLOSED"):
            market, sequence = row.market_type, row.sequence or 0
            if row.late and sequence < self.sequences.get(market, 0):
                return
            self.reopenings += self.closed.get(market, False) and row.status == "OPEN"
            self.closed[market], self.sequences[market] = row.status == "CLOSED", sequence

    def is_closed(self, *, extended: bool) -> bool:
        return self.ended or self.closed.get("X" if extended else "N", False)
