"""Turns what a committed transaction held into metrics."""

from collections.abc import Iterable
from typing import NamedTuple

from nsebus.base.clock import SECOND, now
from nsebus.base.errors import Reason
from nsebus.decoder.outlet import Tally
from nsebus.decoder.task import SourceTask
from nsebus.runtime import metrics

_COUNTERS = {
    "published": metrics.MESSAGES,
    "set aside": metrics.SET_ASIDE,
    "dead letter": metrics.DEAD_LETTERS,
}


def announce(sources: Iterable[str]) -> None:
    """An alert on a counter's rise misses its first step unless it was there at zero."""
    metrics.TRANSACTIONS.labels("failed")
    for source in sources:
        metrics.GAPS.labels(source)
        metrics.CHECKSUM_WARNINGS.labels(source)
        for reason in Reason:
            metrics.DEAD_LETTERS.labels(source, reason)


class TransactionReport(NamedTuple):
    """One source's share of a transaction, kept until that commits."""

    source: str
    tally: Tally
    oldest_receipt: int | None
    missing: int

    def publish(self) -> None:
        source = self.source
        if self.oldest_receipt:
            metrics.PUBLISH_DELAY.labels(source).observe((now() - self.oldest_receipt) / SECOND)
        for (outcome, detail), count in self.tally.items():
            if outcome in _COUNTERS:
                _COUNTERS[outcome].labels(source, detail).inc(count)
            elif outcome == "checksum warning":
                metrics.CHECKSUM_WARNINGS.labels(source).inc(count)
            elif detail == "OPEN":
                metrics.GAPS.labels(source).inc(count)
        metrics.MISSING.labels(source).set(self.missing)


def take_report(source: str, task: SourceTask) -> TransactionReport:
    oldest_receipt = task.oldest_receipt
    task.oldest_receipt = None
    days = task.decoder.state.days
    streams = days[max(days)].streams.values() if days else ()
    missing = sum(stream.missing for stream in streams)
    return TransactionReport(source, task.decoder.outlet.take_tally(), oldest_receipt, missing)
