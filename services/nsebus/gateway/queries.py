"""Answers the routes: from memory where that has the whole answer, else from Kafka or the archive."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import asdict
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import chain
from typing import TypeVar

from confluent_kafka import KafkaException

from nsebus.base.clock import IST, to_date
from nsebus.base.errors import NsebusError, SetupError
from nsebus.base.waiting import Deadline
from nsebus.bus.reader.cursor import Cursor
from nsebus.bus.reader.plan import make_plan
from nsebus.bus.reader.selection import Selection
from nsebus.bus.reader.stream import find_stream
from nsebus.client import history, topics
from nsebus.client.chain import NoChainError, build_chain
from nsebus.client.decoding import record_decoder
from nsebus.diagnostics.status.gathering import gather
from nsebus.diagnostics.status.problems import problems_in
from nsebus.gateway.bars import TodaysBars
from nsebus.gateway.encoding import Fields
from nsebus.gateway.hub import Hub
from nsebus.gateway.paging import Page, by_key, by_likeness, page_of
from nsebus.gateway.parameters import AnnouncementsQuery, BarsQuery, NamesQuery, Paged
from nsebus.gateway.records import Filter, Record, Refusal
from nsebus.gateway.tables import Newest
from nsebus.gateway.threads import in_thread
from nsebus.gateway.topic import ServedTopic, filter_for
from nsebus.transfer.chain import as_fields

T = TypeVar("T")
READS_AT_ONCE, READS_WAITING = 2, 32
_STATUS_SECONDS = 2
_MOST_SOURCES = 100
_CHAIN_TOPICS = (topics.INSTRUMENTS, topics.LATEST, topics.LATEST_OPEN_INTEREST)


class Queries:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._turns, self._reads = asyncio.Semaphore(READS_AT_ONCE), 0
        self._status: asyncio.Future[Fields] | None = None
        self._status_kept_for = Deadline(0)
        self._typed = {name: record_decoder(hub.streams[name]) for name in _CHAIN_TOPICS}

    def current(self, name: str, query: NamesQuery, search: str | None = None) -> Fields:
        topic = self._hub.caught_up(name)
        records = _held(topic, self._filter(topic, query))
        placed = by_likeness(records, search) if search else by_key(records)
        return _reply(topic, _decoded(topic, page_of(placed, query.after, self._limit(query))))

    async def announcements(self, query: AnnouncementsQuery) -> Fields:
        topic, falling = self._hub.caught_up(topics.CORPORATE_ANNOUNCEMENT), query.order == "newest"
        wanted = self._filter(topic, query)

        def cut(records: Iterator[Record]) -> Page[Record]:
            return page_of(by_key(records), query.after, self._limit(query), falling=falling)

        page = cut(_held(topic, wanted))
        dropped = topic.store.dropped_through if isinstance(topic.store, Newest) else None
        if dropped and (page.next is None if falling else (query.after or "") < dropped):
            page = await self._read(lambda: cut(_from_kafka(topic, wanted)))
        return _reply(topic, _decoded(topic, page))

    async def bars(self, query: BarsQuery) -> Fields:
        if query.interval not in (intervals := self._hub.bus.settings.bars.intervals):
            raise Refusal(422, f"there is no interval {query.interval!r}; use {', '.join(intervals)}")
        topic = self._hub.standing(topics.bars(query.interval))
        wanted, (start, end) = Filter(frozenset([query.instrument]), source=query.source), query.span()
        held = topic.store if topic.is_caught_up and isinstance(topic.store, TodaysBars) else None
        if not (start or end):
            if (day := self._last_date(held, wanted)) is None:
                topic.check_caught_up()
                return _reply(topic, Page([], None))
            start, end = _midnight(day), _midnight(day) + timedelta(days=1)
        if held is not None and _covers(held, wanted, start):
            bars = [topic.codec.fields(record.value) for record in held.select(wanted)]
        else:
            bars = await self._read(partial(self._history, topic, query, start, end))
        within = (
            bar for bar in bars if not ((start and bar["start"] < start) or (end and bar["start"] >= end))
        )
        placed = ((f"{bar['start'].isoformat()}|{bar['source']}", bar) for bar in within)
        return _reply(topic, page_of(placed, query.after, self._limit(query)))

    def chain(self, symbol: str, expiry: date | None, source: str | None) -> Fields:
        served = {name: self._hub.caught_up(name) for name in _CHAIN_TOPICS}
        wanted = Filter(symbols=frozenset([symbol]), source=source)
        records = [
            self._typed[n](r.value or b"") for n, topic in served.items() for r in _held(topic, wanted)
        ]
        try:
            return as_fields(build_chain(symbol, records, expiry)) | _staleness(*served.values())
        except SetupError as error:
            raise Refusal(404 if isinstance(error, NoChainError) else 409, str(error)) from None

    async def status(self) -> Fields:
        """All who ask within a short while share one report."""
        self._hub.check_started()
        if self._status is None or (self._status.done() and self._status_kept_for.passed):
            self._status = asyncio.ensure_future(_from_afar(self._report))
            self._status.add_done_callback(self._keep_status)
        return await asyncio.shield(self._status)

    def _keep_status(self, _: object) -> None:
        self._status_kept_for = Deadline(_STATUS_SECONDS)

    def _report(self) -> Fields:
        report = gather(self._hub.bus)
        return asdict(report) | {"problems": problems_in(report)}

    def _last_date(self, held: TodaysBars | None, wanted: Filter) -> int | None:
        """Of the instrument's bars in memory, or else of its last quote."""
        if held is not None and (today := held.today(wanted)):
            return today
        quotes = _held(self._hub.caught_up(topics.LATEST), wanted)
        return max((quote.trade_date for quote in quotes), default=None)

    def _history(
        self, topic: ServedTopic, query: BarsQuery, start: datetime | None, end: datetime | None
    ) -> list[Fields]:
        """A little more than a page."""
        start = max(filter(None, (start, query.resumes_at())), default=None)
        if start and end and start >= end:
            return []
        name, settings = topic.stream.name, self._hub.bus.settings
        table = history(
            name, [query.instrument], None, query.source, start, end, exact=True, settings=settings
        )
        rows = table.slice(0, self._limit(query) + _MOST_SOURCES).to_pylist()
        return [{"topic": name} | {key: _in_ist(row.get(key)) for key in topic.stream.fields} for row in rows]

    async def _read(self, work: Callable[[], T]) -> T:
        if self._reads >= READS_AT_ONCE + READS_WAITING:
            raise Refusal(429, f"{READS_WAITING} requests for older records are waiting; try again shortly")
        self._reads += 1
        try:
            async with self._turns:
                return await _from_afar(work)
        finally:
            self._reads -= 1

    def _filter(self, topic: ServedTopic, query: NamesQuery) -> Filter:
        limit = self._hub.settings.max_names
        return filter_for(topic.stream, query.instrument, query.symbol, query.source, limit)

    def _limit(self, query: Paged) -> int:
        return min(query.limit or self._hub.settings.max_records, self._hub.settings.max_records)


async def _from_afar(work: Callable[[], T]) -> T:
    try:
        return await in_thread(work)
    except (NsebusError, UserWarning) as error:  # `history` warns when it has only part of the answer
        raise Refusal(503, str(error)) from None
    except KafkaException as error:
        raise Refusal(503, f"Kafka says: {error.args[0].str()}; run nsebus doctor") from None


def _held(topic: ServedTopic, wanted: Filter) -> Iterator[Record]:
    return topic.store.select(wanted) if topic.store else iter(())


def _covers(held: TodaysBars, wanted: Filter, start: datetime | None) -> bool:
    """Whether memory has every bar that starts from then on."""
    return start is not None and start >= _midnight(held.whole_from(wanted)) and not held.lacks(wanted)


def _from_kafka(topic: ServedTopic, wanted: Filter) -> Iterator[Record]:
    selection = Selection(symbols=wanted.symbols or None, source=wanted.source)
    with Cursor(make_plan(find_stream(topic.stream.bus, topic.stream.name), selection)) as cursor:
        yield from chain.from_iterable(map(topic.codec.records, cursor.batches()))


def _decoded(topic: ServedTopic, page: Page[Record]) -> Page[Fields]:
    return Page([topic.codec.fields(record.value) for record in page.items], page.next)


def _reply(topic: ServedTopic, page: Page[Fields]) -> Fields:
    return {"records": page.items} | ({"next": page.next} if page.next else {}) | _staleness(topic)


def _staleness(*served: ServedTopic) -> Fields:
    since = min((topic.stale_since for topic in served if topic.stale_since), default=None)
    return {"stale_since": since} if since else {}


def _midnight(days: int) -> datetime:
    return datetime.combine(to_date(days), time(), IST)


def _in_ist(value: object) -> object:
    return value.astimezone(IST) if isinstance(value, datetime) else value
