"""Turns what a committed transaction held into metrics."""

from nsebus.base import metrics
from nsebus.base.clock import SECOND, now
from nsebus.base.errors import Reason
from nsebus.decoder.lane import Lane

_COUNTERS = {
    "published": metrics.MESSAGES,
    "set aside": metrics.SET_ASIDE,
    "dead letter": metrics.DEAD_LETTERS,
}


def announce(source: str) -> None:
    """An alert on a counter's rise misses its first step unless it was there at zero."""
    metrics.TRANSACTIONS.labels("failed")
    metrics.GAPS.labels(source)
    metrics.CHECKSUM_WARNINGS.labels(source)
    for reason in Reason:
        metrics.DEAD_LETTERS.labels(source, reason)


def report(source: str, lane: Lane) -> None:
    if lane.oldest_receipt:
        metrics.PUBLISH_DELAY.labels(source).observe((now() - lane.oldest_receipt) / SECOND)
        lane.oldest_receipt = None
    for (outcome, detail), count in lane.core.outlet.take_tally().items():
        if outcome in _COUNTERS:
            _COUNTERS[outcome].labels(source, detail).inc(count)
        elif outcome == "checksum warning":
            metrics.CHECKSUM_WARNINGS.labels(source).inc(count)
        elif detail == "OPEN":
            metrics.GAPS.labels(source).inc(count)
    days = lane.core.state.days
    streams = days[max(days)].streams.values() if days else ()
    metrics.MISSING.labels(source).set(sum(stream.missing for stream in streams))
