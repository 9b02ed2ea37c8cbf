"""What the routes share: who is asking, and replies in pages.

A page ends at a record's place, a text that sorts, so that changes between two pages lose nothing.
"""

import heapq
from collections.abc import Callable, Iterable
from itertools import chain, islice
from operator import itemgetter
from typing import Generic, NamedTuple, TypeVar

from nsebus.gateway.encoding import Fields, encode
from nsebus.gateway.hub import Hub
from nsebus.gateway.parameters import MayBePartial, Paged
from nsebus.gateway.records import Filter, Record
from nsebus.gateway.tokens import Caller
from nsebus.gateway.topic import ServedTopic, fitted

T = TypeVar("T")
SCANNED_A_TURN = 1000
DECODED_A_TURN = 100


class Page(NamedTuple, Generic[T]):
    placed: list[tuple[str, T]]
    has_more: bool = False

    @property
    def items(self) -> list[T]:
        return [item for _, item in self.placed]


def page_of(
    placed: Iterable[tuple[str, T]], after: str | None, limit: int, *, falling: bool = False
) -> Page[T]:
    """The first items after a place, in order of their places. It holds no more than a page at once."""
    if after is not None:
        placed = (each for each in placed if (each[0] < after if falling else each[0] > after))
    first = (heapq.nlargest if falling else heapq.nsmallest)(limit + 1, placed, key=itemgetter(0))
    return Page(first[:limit], len(first) > limit)


def by_key(records: Iterable[Record]) -> Iterable[tuple[str, Record]]:
    return ((record.key, record) for record in records)


def caveats(query: MayBePartial, *served: ServedTopic, incomplete: Iterable[Fields] = ()) -> Fields:
    """The fields that say how an answer from these topics falls short."""
    fields: Fields = {}
    if query.partial:
        losses = ({"topic": topic.stream.topic.name, "detail": topic.loss} for topic in served if topic.loss)
        fields["incomplete"] = [*incomplete, *losses]
    if any(topic.stale_since for topic in served):
        fields["stale_since"] = min(topic.stale_since for topic in served if topic.stale_since)
    return fields


class Asker:
    """One request's caller, with its share of the gateway. Long work is done in turns of that share."""

    def __init__(self, hub: Hub, caller: Caller) -> None:
        self.hub = hub
        self.caller = caller
        self.share = hub.shares.of(caller.name)

    def wants(
        self,
        topic: ServedTopic,
        source: str | None,
        instruments: Iterable[str] = (),
        symbols: Iterable[str] = (),
    ) -> Filter:
        wanted = Filter(frozenset(instruments), frozenset(symbols), self.caller.may_see(source))
        return fitted(wanted, topic.stream)

    def limit(self, query: Paged) -> int:
        return min(query.limit or self.hub.settings.max_records, self.hub.settings.max_records)

    def first_keys(self, topic: ServedTopic, wanted: Filter, query: Paged) -> Page[Record]:
        """A page in the store's own order, which needs no scan."""
        limit = self.limit(query)
        records = list(islice(topic.select(wanted, query.after or ""), limit + 1))
        return Page(list(by_key(records[:limit])), len(records) > limit)

    async def scan(
        self,
        records: Iterable[Record],
        place: Callable[[list[Record]], Iterable[tuple[str, T]]],
        query: Paged,
        *,
        falling: bool = False,
        a_turn: int = SCANNED_A_TURN,
    ) -> Page[T]:
        """A page of the items that `place` finds in the records."""
        page: Page[T] = Page([])
        async for part in self.share.slices(records, a_turn):
            merged = page_of(chain(page.placed, place(part)), query.after, self.limit(query), falling=falling)
            page = Page(merged.placed, page.has_more or merged.has_more)
        return page

    async def reply_with_records(self, topic: ServedTopic, page: Page[Record], more: Fields) -> str:
        return await self.reply(page, lambda record: topic.codec.text(record.value), more)

    async def reply(self, page: Page[T], text: Callable[[T], str], more: Fields) -> str:
        """The page as JSON, with more fields after its records."""
        texts: list[str] = []
        async for part in self.share.slices(page.items, DECODED_A_TURN):
            texts += map(text, part)
        if page.has_more:
            more = {"next": page.placed[-1][0]} | more
        rest = "".join(f",{encode(name)}:{encode(value)}" for name, value in more.items())
        return f'{{"records":[{",".join(texts)}]{rest}}}'
