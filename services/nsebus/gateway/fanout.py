"""Hands one topic's records to the subscriptions that want them, without waiting for any."""

import asyncio
from collections.abc import Iterator
from itertools import chain
from operator import attrgetter

from nsebus.gateway.records import Filter, Record, RecordBatch, in_order
from nsebus.gateway.tables import NameIndex

_CONFLATE_AFTER = 2000
MOST_WAITING = 250_000
"""Records that may wait for all of a topic's subscriptions together."""
_KEY = attrgetter("key")


class Outbox:
    """What waits to be sent to one subscription. It shares its records with the stores and other outboxes."""

    def __init__(self, wanted: Filter, max_queued: int, *, is_compacted: bool) -> None:
        self.wanted = wanted
        self.has_news = asyncio.Event()
        self.is_dropped = False
        """Set once it has lost records, and gets no more."""
        self._newest: dict[str, Record] = {}
        """Each key's newest update, where no more than that is kept."""
        self._batches: list[list[Record]] = []
        self._queued = 0
        self._is_compacted = is_compacted
        self._is_conflating = is_compacted  # while the current values are sent
        self._limit = _CONFLATE_AFTER if is_compacted else max_queued

    def __len__(self) -> int:
        return self._queued + len(self._newest)

    def put(self, records: list[Record]) -> None:
        """It copies nothing, since a thousand outboxes may be given the same list."""
        has_room = not self._queued or self._queued + len(records) <= self._limit
        self._batches.append(records)
        self._queued += len(records)
        self.has_news.set()
        if not has_room and self._is_compacted:
            self._is_conflating = True
        elif not has_room:
            self.drop()

    def conflate(self) -> dict[str, Record]:
        """If it is behind on a compacted topic, it keeps only each key's newest update. Gives those."""
        if self._is_conflating:
            for records in self._batches:
                self._newest.update(zip(map(_KEY, records), records, strict=True))
            self._batches = []
            self._queued = 0
        return self._newest

    def take(self) -> list[Record]:
        """All that waits, in each partition's order."""
        records = in_order(self.conflate().values()) or list(chain.from_iterable(self._batches))
        self._empty()
        self._is_conflating = False
        self.has_news.clear()
        return records

    def drop(self) -> None:
        self._empty()
        self.is_dropped = True
        self.has_news.set()

    def _empty(self) -> None:
        self._batches = []
        self._queued = 0
        self._newest = {}


class Fanout:
    """One topic's outboxes, indexed by what they follow."""

    def __init__(self, most_waiting: int = MOST_WAITING) -> None:
        self.outboxes: set[Outbox] = set()
        self._most_waiting = most_waiting
        self._unfiltered: set[Outbox] = set()
        self._by_instrument: NameIndex[Outbox] = NameIndex()
        self._by_symbol: NameIndex[Outbox] = NameIndex()

    def add(self, outbox: Outbox) -> None:
        self.outboxes.add(outbox)
        if not outbox.wanted.has_names:
            self._unfiltered.add(outbox)
        for index, name in self._names(outbox):
            index.add(name, outbox)

    def remove(self, outbox: Outbox) -> None:
        self.outboxes.discard(outbox)
        self._unfiltered.discard(outbox)
        for index, name in self._names(outbox):
            index.remove(name, outbox)

    def publish(self, batch: RecordBatch) -> None:
        behind = []
        for outbox in self._followers(batch):
            if len(outbox):
                behind.append(outbox)
            outbox.put(batch.select(outbox.wanted))
            if outbox.is_dropped:  # its socket may stay for minutes, and must cost no more work
                self.remove(outbox)
        self._shed(behind)
        for outbox in behind:  # only now, so that no work is spent on those that were shed
            outbox.conflate()

    def wake(self) -> None:
        """There is news other than records."""
        for outbox in self.outboxes:
            outbox.has_news.set()

    def _followers(self, batch: RecordBatch) -> set[Outbox]:
        followers = set(self._unfiltered)
        if self._by_instrument.members:
            followers |= self._by_instrument.find(batch.by_instrument)
        if self._by_symbol.members:
            followers |= self._by_symbol.find(batch.by_symbol)
        return followers

    def _shed(self, behind: list[Outbox]) -> None:
        """Drops those that are furthest behind, until the rest fit."""
        excess = sum(map(len, behind)) - self._most_waiting
        for outbox in sorted(behind, key=len, reverse=True) if excess > 0 else ():
            excess -= len(outbox)
            outbox.drop()
            self.remove(outbox)
            if excess <= 0:
                return

    def _names(self, outbox: Outbox) -> Iterator[tuple[NameIndex["Outbox"], str]]:
        yield from ((self._by_instrument, name) for name in outbox.wanted.instruments)
        yield from ((self._by_symbol, name) for name in outbox.wanted.symbols)
