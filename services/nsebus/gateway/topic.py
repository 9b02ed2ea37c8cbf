"""One topic as the gateway serves it: its store, its subscriptions, and how current it is. No I/O."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import datetime

from nsebus.base.clock import SECOND, to_datetime
from nsebus.bus.retractions import Retractions
from nsebus.gateway.encoding import Codec
from nsebus.gateway.fanout import MOST_WAITING, Fanout
from nsebus.gateway.records import Filter, Record, RecordBatch, Refusal
from nsebus.gateway.tables import Store
from nsebus.reader.stream import TopicStream

PATIENCE_SECONDS = 8
"""How long a request or a handshake waits for its topic's reader. Clients commonly allow ten."""


class ServedTopic:
    """Only the event loop's thread may use it."""

    def __init__(self, stream: TopicStream, retractions: Retractions) -> None:
        self.stream = stream
        self.codec = Codec(stream)
        self.store: Store | None = None
        self.fanout = Fanout(max(MOST_WAITING, stream.bus.settings.gateway.max_queued))
        self.on_record: Callable[[Record], None] | None = None
        self.topic_id = ""
        """Kafka's. A topic that is deleted and made again has another."""
        self.offsets: tuple[int, ...] = ()
        """For each partition, the first offset that the outboxes have not been given."""
        self.is_caught_up = False
        self.problem: str | None = None
        """Why it cannot be read."""
        self.has_settled = asyncio.Event()
        """Set once it has caught up or has met a problem."""
        self.level_at = 0
        """It has all that Kafka had at this moment."""
        self.stale_since: datetime | None = None
        self.days_elsewhere: set[tuple[str, int]] | None = None
        """The sources and dates that Kafka did not have whole when the store was filled, if known."""
        self.loss: str | None = None
        """Set if Kafka has lost this table, and the archive has it."""
        self._retractions = retractions

    def begin(self, store: Store | None, topic_id: str, offsets: Sequence[int]) -> None:
        """A read starts, into this store."""
        self.offsets = tuple(offsets)
        self.store = store
        self.topic_id = topic_id
        self.is_caught_up = False
        if not self.problem:
            self.has_settled.clear()

    def apply(self, records: list[Record], offsets: Sequence[int], *, is_news: bool = True) -> None:
        """Records that are read a second time are no news to the sockets."""
        changes = self.standing(records)
        if self.store is not None:
            changes = list(filter(None, map(self.store.apply, changes)))
        if self.on_record:
            for record in changes:
                self.on_record(record)
        if is_news:
            self.offsets = tuple(map(max, self.offsets, offsets))
        if is_news and changes and self.fanout.outboxes:
            self.fanout.publish(RecordBatch(changes))

    def catch_up(self, level_at: int) -> None:
        self.is_caught_up = True
        self.problem = None
        self.level_at = level_at
        self.has_settled.set()

    def fail(self, problem: str, *, has_settled: bool) -> None:
        self.is_caught_up = False
        self.problem = problem
        for outbox in list(self.fanout.outboxes):  # they would miss records
            outbox.drop()
            self.fanout.remove(outbox)
        if has_settled:
            self.has_settled.set()

    def is_in_kafka(self, source: str, trade_date: int) -> bool:
        return self.days_elsewhere is not None and (source, trade_date) not in self.days_elsewhere

    async def caught_up(self, *, partial: bool = False) -> None:
        """Waits a while for that, and raises a Refusal if it does not come."""
        if not self.has_settled.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self.has_settled.wait(), PATIENCE_SECONDS)
        if not self.is_caught_up:
            reading = f"the gateway is still reading {self.stream.name}; try again shortly"
            raise Refusal(503, self.problem or reading)
        if self.loss and not partial:
            raise Refusal(410, self.loss)

    def select(self, wanted: Filter, after: str = "") -> Iterable[Record]:
        return () if self.store is None else self.store.select(wanted, after)

    def review_staleness(self, present: int, stale_seconds: float) -> None:
        is_stale = present - self.level_at > stale_seconds * SECOND
        if self.is_caught_up and is_stale != bool(self.stale_since):
            self.stale_since = to_datetime(self.level_at) if is_stale else None
            self.fanout.wake()

    def standing(self, records: list[Record]) -> list[Record]:
        """Without those that have been withdrawn."""
        if self._retractions.last and self.stream.can_be_withdrawn:
            return [record for record in records if not self.is_withdrawn(record)]
        return records

    def is_withdrawn(self, record: Record) -> bool:
        return self._retractions.covers(record.source or "", record.trade_date, record.raw_offset)


def fitted(wanted: Filter, stream: TopicStream) -> Filter:
    """Refuses what the topic cannot take. As in the client, an instrument is a symbol where all are."""
    limit = stream.bus.settings.gateway.max_names
    for names, field, what in (
        (wanted.instruments, stream.name_field, "instrument"),
        (wanted.symbols, stream.symbol_field, "symbol"),
    ):
        if len(names) > limit:
            raise Refusal(422, f"{len(names)} {what}s are too many; give at most {limit}")
        if names and not field:
            raise Refusal(422, f"the records of {stream.name} have no {what}; leave that filter out")
    if stream.name_field == "symbol":
        return Filter(frozenset(), wanted.instruments | wanted.symbols, wanted.sources)
    return wanted
