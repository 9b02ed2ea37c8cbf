"""Waiting with a deadline."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_REST_FACTOR = 4
_LONGEST_REST_SECONDS = 1


class Deadline:
    """A moment some seconds from now, on the monotonic clock."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.restart()

    def restart(self) -> None:
        self._at = time.monotonic() + self._seconds

    @property
    def remaining(self) -> float:
        return max(0, self._at - time.monotonic())

    @property
    def passed(self) -> bool:
        return not self.remaining


def wait_for(
    look: Callable[[], T],
    seconds: float = math.inf,
    *,
    every: float = 0.05,
    check: Callable[[], object] = lambda: None,
) -> T:
    """Calls `look` until it gives something true or the time is up, and gives its last answer.

    `check` is called between looks, and may raise to end the wait. After a slow look it rests for longer
    than `every`, so that waiting does not hold up the work that it waits for.
    """
    deadline = Deadline(seconds)
    began = time.monotonic()
    while not (answer := look()) and not deadline.passed:
        check()
        time.sleep(max(every, min(_REST_FACTOR * (time.monotonic() - began), _LONGEST_REST_SECONDS)))
        began = time.monotonic()
    return answer
