"""What a shard asks of the pure logic that it runs.

Values are native throughout: prices in ten-thousandths, times in microseconds and dates in days.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

from nsebus.codec.schema import Schema

Output = tuple[str, str, Sequence[Any] | Mapping[str, Any] | None]
"""A topic without its prefix, a key, and the record. None is a tombstone."""
Parts = dict[str, bytes]
"""Saved state, in named pieces that `state.pack` made."""


class Row(Protocol):
    """What every decoded record has, and the merge needs."""

    @property
    def source(self) -> str: ...

    @property
    def raw_offset(self) -> int: ...


class Logic(Protocol):
    def reader(self, topic: str, schema: Schema) -> Callable[[bytes], Row]:
        """Reads the topic's records that were written with this schema."""

    def apply(self, topic: str, rows: list[Any]) -> None:
        """Takes consecutive rows of one source."""

    def drain(self) -> Iterator[Output]:
        """Every record that has changed since the last call, once."""

    def save(self) -> Parts:
        """Call only when drained."""

    def restore(self, parts: Parts) -> None: ...

    def dates(self) -> dict[str, int]:
        """Each source's newest trade date, which the other shards need to know."""

    def learn_dates(self, dates: Mapping[str, int]) -> None: ...
