"""One topic as the gateway serves it: its store, its sockets, and how current it is. No I/O."""

import asyncio
from collections.abc import Callable, Iterable
from datetime import datetime

from nsebus.base.clock import SECOND, to_datetime
from nsebus.bus.reader.stream import TopicStream
from nsebus.bus.retractions import Retractions
from nsebus.gateway.encoding import Codec
from nsebus.gateway.fanout import RESTART, Event, Fanout
from nsebus.gateway.records import Filter, Record, Refusal
from nsebus.gateway.tables import Store


class ServedTopic:
    """Only the event loop's thread may use it."""

    def __init__(self, stream: TopicStream, retractions: Retractions) -> None:
        self.stream = stream
        self.codec = Codec(stream)
        self.store: Store | None = None
        self.fanout = Fanout()
        self.on_record: Callable[[Record], None] | None = None
        self.is_caught_up = False
        self.problem: str | None = None
        """Why it cannot be read."""
        self.has_settled = asyncio.Event()
        """Set once it has caught up or has met a problem."""
        self.level_at = 0
        """It has all that Kafka had at this moment."""
        self.stale_since: datetime | None = None
        self._retractions = retractions

    def begin(self, store: Store | None) -> None:
        """A read starts, into this store."""
        self.store, self.is_caught_up = store, False
        if not self.problem:
            self.has_settled.clear()

    def apply(self, records: Iterable[Record], *, is_news: bool = True) -> None:
        """Records that are read a second time are no news to the sockets."""
        store, publish = self.store, self.fanout.publish if is_news and self.fanout.outboxes else None
        if self.stream.can_be_withdrawn and self._retractions.last:
            records = (record for record in records if not self.is_withdrawn(record))
        followed = []
        for record in records:
            change = record if store is None else store.apply(record)
            if change and publish and publish(change) and change.value:
                followed.append(change.value)
            if self.on_record:
                self.on_record(record)
        self.codec.prepare(followed)

    def catch_up(self, level_at: int) -> None:
        self.is_caught_up, self.problem, self.level_at = True, None, level_at
        self.has_settled.set()

    def fail(self, problem: str, *, has_settled: bool) -> None:
        """Its sockets would miss records, so they are closed."""
        self.is_caught_up, self.problem = False, problem
        for outbox in self.fanout.outboxes:
            outbox.close(RESTART, problem)
        if has_settled:
            self.has_settled.set()

    def check_caught_up(self) -> None:
        if not self.is_caught_up:
            reading = f"the gateway is still reading {self.stream.name}; try again shortly"
            raise Refusal(503, self.problem or reading)

    def review_staleness(self, present: int, stale_seconds: float) -> None:
        """Tells the sockets when it turns stale or fresh."""
        is_stale = present - self.level_at > stale_seconds * SECOND
        if self.is_caught_up and is_stale != bool(self.stale_since):
            self.stale_since = to_datetime(self.level_at) if is_stale else None
            self.fanout.announce(self.staleness())

    def staleness(self) -> Event:
        return {"event": "stale", "since": self.stale_since} if self.stale_since else {"event": "fresh"}

    def is_withdrawn(self, record: Record) -> bool:
        return self._retractions.covers(record.source or "", record.trade_date, record.raw_offset)


def filter_for(
    stream: TopicStream, instruments: Iterable[str], symbols: Iterable[str], source: str | None, limit: int
) -> Filter:
    """As in the client, an instrument is a symbol on a topic that has only symbols."""
    wanted = Filter(frozenset(instruments), frozenset(symbols), source)
    for names, field, what in (
        (wanted.instruments, stream.name_field, "instrument"),
        (wanted.symbols, stream.symbol_field, "symbol"),
    ):
        if len(names) > limit:
            raise Refusal(422, f"{len(names)} {what}s are too many; give at most {limit}")
        if names and not field:
            raise Refusal(422, f"the records of {stream.name} have no {what}; leave that filter out")
    if stream.name_field == "symbol":
        return Filter(frozenset(), wanted.instruments | wanted.symbols, source)
    return wanted
