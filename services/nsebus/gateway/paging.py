"""Cuts a reply into pages. A page ends at a record's place, so that changes between pages lose nothing."""

import heapq
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Generic, NamedTuple, TypeVar

from nsebus.gateway.records import Record

T = TypeVar("T")


class Page(NamedTuple, Generic[T]):
    items: list[T]
    next: str | None
    """The place of the last item, if more follow."""


def page_of(
    placed: Iterable[tuple[str, T]], after: str | None, limit: int, *, falling: bool = False
) -> Page[T]:
    """The first items after a place, in order of their places. It holds no more than a page at once."""
    if after is not None:
        placed = (each for each in placed if (each[0] < after if falling else each[0] > after))
    first = (heapq.nlargest if falling else heapq.nsmallest)(limit + 1, placed, key=itemgetter(0))
    return Page([item for _, item in first[:limit]], first[limit - 1][0] if len(first) > limit else None)


def by_key(records: Iterable[Record]) -> Iterator[tuple[str, Record]]:
    return ((record.key, record) for record in records)


def by_likeness(records: Iterable[Record], search: str) -> Iterator[tuple[str, Record]]:
    """Those whose name or description has every word. Names that start with the first word come first,
    and shorter ones before longer, so that a share stands before its options."""
    words = search.upper().split() or [""]
    for record in records:
        name = (record.instrument or record.symbol or "").upper()
        text = f"{name} {record.description.upper()}" if record.description else name
        if words[0] in text and all(word in text for word in words):
            yield f"{not name.startswith(words[0]):d}{len(name):03}{record.key}", record
