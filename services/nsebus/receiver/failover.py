"""Which address to try next, and how long to wait first."""

from collections.abc import Sequence

_FIRST_WAIT = 0.1


class Failover:
    """The addresses of a source, tried in turn. The wait doubles with each round in which none worked."""

    def __init__(self, addresses: Sequence[str], longest_wait: float) -> None:
        self._addresses = addresses
        self._longest_wait = longest_wait
        self._turn = 0
        self._failures = 0

    @property
    def address(self) -> str:
        return self._addresses[self._turn % len(self._addresses)]

    def worked(self) -> None:
        self._failures = 0

    def move_on(self) -> float:
        """Gives the seconds to wait. Only the start of a new round waits long."""
        self._turn += 1
        self._failures += 1
        rounds, tried = divmod(self._failures, len(self._addresses))
        return min(self._longest_wait, _FIRST_WAIT * (1 if tried else 1 << min(rounds - 1, 20)))
