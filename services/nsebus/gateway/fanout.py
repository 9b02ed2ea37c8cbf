"""Hands one topic's records to the sockets that want them, without waiting for any."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Iterable
from typing import Any

from nsebus.gateway.names import NameIndex
from nsebus.gateway.records import Filter, Record

Event = dict[str, Any]
"""A frame that is not a record."""

TOO_SLOW, RESTART = 1008, 1012
"""WebSocket close codes."""
_CONFLATE_AFTER = 2000
"""More than a batch from Kafka, so that a socket that keeps up gets every update."""
MAX_KEYS = 200_000


class Outbox:
    """What waits to be sent to one socket. It shares its records with the stores and other outboxes."""

    def __init__(self, wanted: Filter, max_queued: int, *, is_compacted: bool) -> None:
        self.wanted = wanted
        self.has_news = asyncio.Event()
        self.closed: tuple[int, str] | None = None
        """The close code and the reason, once the socket must be closed."""
        self.is_held_back = is_compacted
        """Set while current values are sent. An older update must not follow a newer value."""
        self._is_compacted = is_compacted
        self._limit = _CONFLATE_AFTER if is_compacted else max_queued
        self._queue: deque[Record | Event] = deque()
        self._newest: OrderedDict[str | None, Record | Event] = OrderedDict()
        """Each key's newest update, which follows the queue. An event has the key None."""

    def __len__(self) -> int:
        return len(self._queue) + len(self._newest)

    def put(self, item: Record | Event) -> None:
        if self.closed:
            return
        if not (self._newest or self.is_held_back) and len(self._queue) < self._limit:
            self._queue.append(item)
        elif self._is_compacted and len(self._newest) < MAX_KEYS:
            self._queue.append(item)
            self._conflate()
        else:
            behind = f"this socket is too slow: {len(self):,} records were waiting for it"
            self.close(TOO_SLOW, f"{behind}; read faster, or follow fewer instruments")
        self.has_news.set()

    def take(self) -> Record | Event | None:
        if self._queue:
            return self._queue.popleft()
        return self._newest.popitem(last=False)[1] if self._newest else None

    def close(self, code: int, reason: str) -> None:
        self.closed = self.closed or (code, reason)
        self._queue.clear()
        self._newest.clear()
        self.has_news.set()

    def _conflate(self) -> None:
        while self._queue:
            item = self._queue.popleft()
            self._newest[item.key if isinstance(item, Record) else None] = item


class Fanout:
    """One topic's outboxes, indexed by what they follow."""

    def __init__(self) -> None:
        self.outboxes: set[Outbox] = set()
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

    def publish(self, record: Record) -> bool:
        """False if no socket follows its instrument."""
        named = self._by_instrument.members.get(record.instrument, _NOBODY)
        if record.value is None and record.symbol is None and record.instrument:
            # The symbol of a bar that is not held is unknown, but an instrument's name starts with it.
            starts = (record.instrument[:length] for length in range(1, len(record.instrument) + 1))
            named = named | self._by_symbol.find(starts)
        elif of_symbol := self._by_symbol.members.get(record.symbol):
            named = named | of_symbol
        for outbox in (*named, *self._unfiltered):
            if outbox.wanted.source in (None, record.source):
                outbox.put(record)
            if outbox.closed:  # its socket may stay for minutes, waiting to send the close frame
                self.remove(outbox)
        return bool(named or self._unfiltered)

    def announce(self, event: Event) -> None:
        """An event that names a source goes only to those who follow that source."""
        for outbox in self.outboxes:
            if "source" not in event or outbox.wanted.source in (None, event["source"]):
                outbox.put(event)

    def _names(self, outbox: Outbox) -> Iterable[tuple[NameIndex[Outbox], str]]:
        yield from ((self._by_instrument, name) for name in outbox.wanted.instruments)
        yield from ((self._by_symbol, name) for name in outbox.wanted.symbols)


_NOBODY: set[Outbox] = set()
