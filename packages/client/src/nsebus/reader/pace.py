"""Turns the times of recorded data into the moments at which to give it again."""

import time
from collections.abc import Callable

from nsebus.base.clock import MINUTE, SECOND

LONGEST_SILENCE = 15 * MINUTE
"""A longer one is a night, or the join between two back-fills, and is passed over."""


class Pace:
    def __init__(
        self,
        speed: float,
        clock: Callable[[], float] = time.monotonic,
        longest_silence: float = LONGEST_SILENCE,
    ) -> None:
        self._speed = speed
        self._clock = clock
        self._longest_silence = longest_silence
        self._due = 0.0
        self._previous: int | None = None

    def wait_for(self, at: int) -> float:
        """Seconds until the record of this time is due. Ask in the order of the records."""
        if self._previous is None or abs(at - self._previous) > self._longest_silence:
            self._due = self._clock()
            self._previous = at
        elif at > self._previous:  # two receivers' records interleave a little out of order
            self._due = self._due + (at - self._previous) / SECOND / self._speed
            self._previous = at
        return self._due - self._clock()
