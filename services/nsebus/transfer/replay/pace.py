"""Holds each record of a paced replay back until it is due."""

import time
from collections.abc import Callable, Iterable, Iterator

from nsebus.base.clock import MINUTE, SECOND
from nsebus.bus.raw import Raw

LONGEST_SILENCE = 15 * MINUTE
"""A longer one is a night, or the join between two back-fills, and is passed over."""


def paced(
    raws: Iterable[Raw],
    speed: float,
    first_offset: int,
    sleep: Callable[[float], None] = time.sleep,
    clock: Callable[[], float] = time.monotonic,
) -> Iterator[Raw]:
    """The masters, which lie before `first_offset`, go at once."""
    due, previous = 0.0, None
    for raw in raws:
        if raw.offset >= first_offset:
            received = raw.receipt.ts_recv
            if previous is None or abs(received - previous) > LONGEST_SILENCE:
                due, previous = clock(), received
            elif received > previous:  # two receivers' records interleave a little out of order
                due, previous = due + (received - previous) / SECOND / speed, received
            if (early := due - clock()) > 0:
                sleep(early)
        yield raw
