"""How large a decoder's transactions are, and how long they may take. Pure."""

MAX_OUTPUTS = 150_000
"""In one transaction. It bounds the worker's memory."""
_OUTPUTS = 60_000
_PARTITION_OUTPUTS = 3_000
"""Each partition costs a transaction two requests, so with many it must be larger to be worth them."""
TIMEOUT_SECONDS = 10
_LONGEST_SECONDS = 40
"""Readers take a longer wait for an outage."""
_SMALLEST_SHARE = 1 / 1024


class CommitPolicy:
    """Limits that adapt to the link.

    Over a slow link, a transaction that ran out of time would do so again. So the next is smaller, and has
    longer.
    """

    def __init__(self, partitions: int) -> None:
        self._full = min(MAX_OUTPUTS, max(_OUTPUTS, partitions * _PARTITION_OUTPUTS))
        self.timeout_seconds: float = TIMEOUT_SECONDS
        self._share = 1.0

    @property
    def max_outputs(self) -> float:
        return self._full * self._share

    def committed(self, seconds: float) -> None:
        if seconds < self.timeout_seconds / 2:
            self._share = min(1, self._share * 2)
        if seconds < TIMEOUT_SECONDS / 4:
            self.timeout_seconds = TIMEOUT_SECONDS

    def failed(self, seconds: float) -> None:
        """A quick failure, such as a rebalance, says nothing about the link."""
        if seconds > self.timeout_seconds * 0.8:
            self._share = max(_SMALLEST_SHARE, self._share / 4)
            self.timeout_seconds = _LONGEST_SECONDS
