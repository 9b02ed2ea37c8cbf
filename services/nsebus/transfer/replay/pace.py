"""Holds each record of a paced replay back until it is due."""

import time
from collections.abc import Callable, Iterable, Iterator

from nsebus.bus.raw import Raw
from nsebus.reader.pace import Pace


def paced(
    raws: Iterable[Raw],
    speed: float,
    first_offset: int,
    sleep: Callable[[float], None] = time.sleep,
    clock: Callable[[], float] = time.monotonic,
) -> Iterator[Raw]:
    """The masters, which lie before `first_offset`, go at once."""
    pace = Pace(speed, clock)
    for raw in raws:
        if raw.offset >= first_offset and (early := pace.wait_for(raw.receipt.ts_recv)) > 0:
            sleep(early)
        yield raw
