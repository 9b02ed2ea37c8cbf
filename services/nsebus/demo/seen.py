"""What a subscriber to every topic has seen."""

from collections import Counter, defaultdict
from typing import Any

from nsebus.base.clock import to_micros
from nsebus.bus.catalogue import DECODED
from nsebus.derived.rows import market_topics

Record = dict[str, Any]

BARS = "bars."
_QUOTES = market_topics("quote")
_KEYS = {
    "shareholding": ("symbol", "as_on_date"),
    "results": ("symbol", "period_to"),
    "attachment": ("attachment",),
    **dict.fromkeys(market_topics("eod"), ("instrument",)),
    "status": ("receiver",),
}


class SourceTotals:
    """Of one source."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        """Records, by topic."""
        self.latest: defaultdict[str, dict[tuple[Any, ...], Record]] = defaultdict(dict)
        """Each key's last record, by topic."""
        self.quotes: dict[str, Record] = {}
        """By instrument."""
        self.minute_bars: dict[str, Record] = {}
        """Each instrument's newest."""

    def add(self, topic: str, record: Record) -> None:
        self.counts[topic] += 1
        if topic.startswith(BARS):
            self.latest[topic][record["instrument"], to_micros(record["start"])] = record
            if record["interval"] == "1m":
                self.minute_bars[record["instrument"]] = record
        elif topic in _KEYS:
            self.latest[topic][tuple(record[field] for field in _KEYS[topic])] = record
        elif topic in _QUOTES:
            self.quotes[record["instrument"]] = record

    @property
    def decoded(self) -> dict[str, int]:
        return {topic: count for topic, count in self.counts.items() if topic in DECODED}

    @property
    def is_connected(self) -> bool:
        return any(status["connected"] for status in self.latest["status"].values())
