"""When each record of a paced replay is due."""

from nsebus.base.clock import MINUTE, SECOND

LONGEST_SILENCE = 15 * MINUTE
"""A longer one is a night, or the join between two back-fills, and is passed over."""


class Pace:
    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._previous: int | None = None
        self._elapsed = 0

    def due(self, ts_recv: int) -> float:
        """Seconds from the replay's start."""
        step = 0 if self._previous is None else ts_recv - self._previous
        if abs(step) > LONGEST_SILENCE or self._previous is None:
            self._previous = ts_recv
        elif step > 0:  # two receivers' records interleave a little out of order
            self._previous, self._elapsed = ts_recv, self._elapsed + step
        return self._elapsed / SECOND / self._speed
