"""Finds what a worker saved: the last good record of each key on a compacted topic."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import TypeVar

from confluent_kafka import Message

from nsebus.base.errors import DataError
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import Partition, kept_ranges, partition_of, read_ranges
from nsebus.bus.strays import pass_over_message

T = TypeVar("T")

_FIRST_WINDOW = 32
_LARGEST_WINDOW = 16_384


def read_backwards(
    bus: Bus, ranges: Mapping[Partition, range], is_done: Callable[[Partition], bool]
) -> Iterator[Message]:
    """Each partition's committed records, newest first, in growing windows until `is_done` says so."""
    window = _FIRST_WINDOW
    while ranges := {at: span for at, span in ranges.items() if span and not is_done(at)}:
        yield from reversed(list(read_ranges(bus, {at: span[-window:] for at, span in ranges.items()})))
        ranges = {at: span[:-window] for at, span in ranges.items()}
        window = min(window * 8, _LARGEST_WINDOW)


def last_values(
    bus: Bus, partitions: Iterable[Partition], keys: Collection[str], unpack: Callable[[bytes], T]
) -> dict[tuple[Partition, str], T | None]:
    """The newest value of each key in each partition. None says that only stray records have that key.

    `unpack` raises DataError for a stray record, and SetupError for one from a newer release.
    """
    found: dict[tuple[Partition, str], T | None] = {}

    def is_done(at: Partition) -> bool:
        return all(found.get((at, key)) is not None for key in keys)

    for message in read_backwards(bus, kept_ranges(bus, partitions), is_done):
        place = partition_of(message), (message.key() or b"").decode(errors="replace")
        if found.get(place) is not None:
            continue
        try:
            found[place] = unpack(message.value() or b"")
        except DataError as error:
            pass_over_message(message, error)
            found[place] = None
    return {place: value for place, value in found.items() if place[1] in keys}
