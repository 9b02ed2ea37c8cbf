"""What one subscription is sent: what it missed, then the current values, and then what comes."""

import asyncio
from collections.abc import Callable
from operator import ge
from typing import Protocol

from nsebus.base.batching import batched
from nsebus.base.clock import SECOND
from nsebus.base.waiting import Deadline
from nsebus.gateway.bars import TodaysBars
from nsebus.gateway.encoding import Fields
from nsebus.gateway.fairness import Share
from nsebus.gateway.fanout import Outbox
from nsebus.gateway.hub import Hub
from nsebus.gateway.records import Filter, Record, Refusal
from nsebus.gateway.resuming import SocketCursor
from nsebus.gateway.tables import TopicTable
from nsebus.gateway.topic import PATIENCE_SECONDS, ServedTopic
from nsebus.runtime import metrics

_RECORDS_A_TURN = 100
_FEW = 20
"""So many records are sent without waiting for a turn."""


class FrameFormat(Protocol):
    """How a kind of socket spells what a subscription sends."""

    can_resume: bool

    async def send_records(
        self, records: list[Record], cursor: SocketCursor, move_past: Callable[[Record], None]
    ) -> None: ...

    async def send_event(self, event: Fields, cursor: SocketCursor) -> None: ...


class SocketSubscription:
    """Call `open`, then `run`, and at last `close`. The first two raise a Refusal if it cannot go on."""

    def __init__(
        self, hub: Hub, topic: ServedTopic, wanted: Filter, share: Share, framing: FrameFormat
    ) -> None:
        self._hub = hub
        self._topic = topic
        self._wanted = wanted
        self._share = share
        self._framing = framing
        self._is_compacted = topic.stream.topic.compacted
        self._outbox = self._new_outbox()
        self._joined_at = topic.offsets
        self._reported = topic.offsets
        self._store = topic.store
        self._owes_caught_up = self._is_compacted
        self._is_told_stale = False
        self._is_waiting = False
        self.cursor = SocketCursor("", 0, [], [])

    async def open(self, after: str | None) -> None:
        """From then on it misses nothing."""
        await self._topic.caught_up()
        if after is None:
            key = "" if self._is_compacted else None
            self.cursor = SocketCursor(self._topic.topic_id, 0, [], self._hub.notice_offsets(), key)
            self._move_to_end()
            self._join()
        else:
            self.cursor = SocketCursor.parse(after)
            await self._rejoin()
        self._reported = tuple(self.cursor.offsets)

    async def run(self) -> None:
        while True:
            await self._send_missed()
            await self._send_current_values()
            await self._follow()
            if not self._topic.problem:
                metrics.GATEWAY_SLOW_SOCKETS.inc()
            if self._framing.can_resume:
                await self._rejoin()
            elif self._topic.problem:
                raise Refusal(503, self._topic.problem)
            else:
                raise Refusal(422, "this socket is too slow; read faster, or follow fewer instruments")

    def close(self) -> None:
        self._topic.fanout.remove(self._outbox)
        self._outbox.drop()

    def younger_cursor(self) -> str | None:
        """A quiet subscription's cursor, moved past others' records, if that is new since the last call."""
        is_idle = self._is_waiting and not self._outbox.has_news.is_set()
        if not is_idle or self._reported == self._topic.offsets:
            return None
        self._reported = self._topic.offsets
        self._move_to_end()
        return str(self.cursor)

    def _new_outbox(self) -> Outbox:
        return Outbox(self._wanted, self._hub.settings.max_queued, is_compacted=self._is_compacted)

    def _move_to_end(self) -> None:
        self.cursor.offsets = list(self._topic.offsets)
        self.cursor.level_at = self._topic.level_at // SECOND

    def _join(self) -> None:
        store = self._topic.store
        if self.cursor.key is not None and isinstance(store, TodaysBars) and store.lacks(self._wanted):
            raise Refusal(422, "these bars did not fit in memory; use /v1/bars, or raise gateway.max_bars")
        self._store = store  # the topic's may be replaced by one that is still being filled
        self._joined_at = self._topic.offsets
        self._outbox = self._new_outbox()
        self._topic.fanout.add(self._outbox)

    async def _rejoin(self) -> None:
        await self._topic.caught_up()
        await self._hub.backlog(self._topic).check(self.cursor)
        patience = Deadline(PATIENCE_SECONDS)
        while not self._has_reached_cursor():  # another gateway may be ahead of this one
            if patience.passed:
                raise Refusal(503, "this gateway has not read as far as the cursor; try again shortly")
            await asyncio.sleep(0.05)
        self._join()

    def _has_reached_cursor(self) -> bool:
        ours = (*self._topic.offsets, *self._hub.notice_offsets())
        return self._topic.is_caught_up and all(map(ge, ours, self.cursor.offsets + self.cursor.notices))

    async def _send_missed(self) -> None:
        """From the cursor to where the outbox begins."""
        for partition, end in enumerate(self._joined_at):
            while self.cursor.offsets[partition] < end:
                start = self.cursor.offsets[partition]
                stretch = await self._hub.backlog(self._topic).stretch_at(partition, start)
                await self._share.socket_turn()
                missed = range(start, min(stretch.offsets.stop, end))
                records = [each for each in stretch.batch.select(self._wanted) if each.offset in missed]
                await self._send(list(filter(self._is_owed, records)), self._move_past_offset)
                self.cursor.offsets[partition] = missed.stop

    def _is_owed(self, missed: Record) -> bool:
        if self.cursor.key is not None and missed.key > self.cursor.key:
            return False  # its current value is still to be sent
        if missed.source is None and isinstance(self._store, TopicTable):  # a filing's tombstone
            return any(map(self._wanted.takes_source, self._store.sources))
        return True

    async def _send_current_values(self) -> None:
        if self._store is not None and self.cursor.key is not None:
            values = self._store.select(self._wanted, self.cursor.key)
            for part in batched(values, _RECORDS_A_TURN):
                if self._outbox.is_dropped:
                    return
                # A key that has changed since the cursor's offsets is sent as an update, and only so.
                changed = self._outbox.conflate()
                unchanged = [each for each in part if each.key not in changed]
                await self._send(unchanged, self._move_past_key)
        self.cursor.key = None
        self._store = None

    async def _follow(self) -> None:
        """Until the outbox is dropped."""
        while not self._outbox.is_dropped:
            offsets = self._topic.offsets
            level_at = self._topic.level_at
            is_fresh = not self._topic.stale_since
            await self._send(self._outbox.take(), self._move_past_offset)
            self.cursor.offsets = list(offsets)
            self.cursor.level_at = level_at // SECOND
            await self._send_events(is_fresh=is_fresh)
            self._is_waiting = True
            await self._outbox.has_news.wait()
            self._is_waiting = False

    async def _send_events(self, *, is_fresh: bool) -> None:
        if self._owes_caught_up:
            self._owes_caught_up = False
            await self._framing.send_event({"event": "caught_up"}, self.cursor)
        for notice in self._hub.notices_since(self.cursor.notices):
            self.cursor.notices[notice.kind] = notice.offset + 1
            if self._topic.stream.can_be_withdrawn and self._wanted.takes_source(notice.event["source"]):
                await self._framing.send_event(notice.event, self.cursor)
        if self._topic.stale_since and not self._is_told_stale:
            self._is_told_stale = True
            await self._framing.send_event({"event": "stale", "since": self._topic.stale_since}, self.cursor)
        elif is_fresh and self._is_told_stale and not self._topic.stale_since:
            self._is_told_stale = False
            await self._framing.send_event({"event": "fresh"}, self.cursor)

    async def _send(self, records: list[Record], move_past: Callable[[Record], None]) -> None:
        for first in range(0, len(records), _RECORDS_A_TURN):
            if len(records) > _FEW:
                await self._share.socket_turn()
            part = self._topic.standing(records[first : first + _RECORDS_A_TURN])
            await self._framing.send_records(part, self.cursor, move_past)

    def _move_past_offset(self, record: Record) -> None:
        self.cursor.offsets[record.partition] = record.offset + 1

    def _move_past_key(self, record: Record) -> None:
        self.cursor.key = record.key
