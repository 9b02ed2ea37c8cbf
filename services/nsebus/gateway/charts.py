"""Answers `/v1/bars`: today's from memory, and the rest from the archive and Kafka."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import cached_property, partial
from itertools import chain
from math import ceil

from nsebus.base.clock import start_of, to_date, to_days
from nsebus.base.errors import SetupError
from nsebus.client import topics
from nsebus.client.intervals import Interval
from nsebus.gateway.bars import TodaysBars
from nsebus.gateway.encoding import Fields, encode
from nsebus.gateway.parameters import BarsQuery
from nsebus.gateway.past import PastReads, rows_of
from nsebus.gateway.records import Filter, Refusal
from nsebus.gateway.replies import DECODED_A_TURN, SCANNED_A_TURN, Asker, caveats, page_of
from nsebus.reader.arrow import ArrowTable
from nsebus.reader.history import Query
from nsebus.reader.selection import Selection
from nsebus.reader.spelling import nearest

_MOST_UNKNOWN = 10
"""Names in one request that are not listed now. Each costs a search of the past."""
_MOST_SOURCES = 8
"""That carry one instrument."""
_MINUTES_A_DAY = 1440
_TRADING_DAYS = {"m": 1 / 375, "d": 1, "w": 5, "M": 21}
"""In one of each unit, roughly."""


async def bars(asker: Asker, query: BarsQuery) -> str:
    chart = _Chart(asker, query)
    await chart.check_names()
    found = await (chart.in_range() if chart.has_range and not query.last else chart.newest())
    page = page_of({_place(bar): bar for bar in found}.items(), query.after, asker.limit(query))
    return await asker.reply(page, encode, caveats(query, chart.topic, incomplete=chart.past.incomplete))


class _Chart:
    """One request for bars."""

    def __init__(self, asker: Asker, query: BarsQuery) -> None:
        self._asker = asker
        self._query = query
        intervals = map(Interval.parse, asker.hub.bus.settings.bars.intervals)
        self._published = sorted(intervals, key=lambda each: (each.unit != "m", each.number))
        self._interval, self._made_from = _chosen(query.interval, self._published)
        self._start, self._end = query.span()
        self._last_dates: dict[str, int] = {}
        """Of the instruments that are no longer listed."""
        self.has_range = bool(self._start or self._end)
        self.topic = asker.hub.topic(topics.bars(str(self._made_from)))
        self._wanted = asker.wants(self.topic, query.source, query.instrument)
        self.past = PastReads(asker.hub.bus, self._wanted.sources)

    async def check_names(self) -> None:
        """No bars must mean no trades, so each name must be listed now or have had bars."""
        lists = [
            await self._asker.hub.caught_up(n, partial=True) for n in (topics.LATEST, topics.INSTRUMENTS)
        ]
        listed = {record.instrument for topic in lists for record in topic.select(self._wanted)}
        unknown = sorted(name for name in self._wanted.instruments - listed if not self._is_held(name))
        if len(unknown) > _MOST_UNKNOWN:
            raise Refusal(
                422, f"{len(unknown)} of the names are not listed now; give at most {_MOST_UNKNOWN} such"
            )
        for name in unknown:
            day = await self._asker.share.read(partial(self._last_date, name))
            if day is None and self.has_range:  # if its days are gone, that is the cause to name
                await self._asker.share.read(partial(self._first_rows, [name], self._start, self._end, 0))
            if day is None:
                records = chain.from_iterable(
                    each.select(Filter(sources=self._wanted.sources)) for each in lists
                )
                known: set[str] = set()
                async for part in self._asker.share.slices(records, SCANNED_A_TURN):
                    known.update(record.instrument or "" for record in part)
                advice = await self._asker.share.read(partial(nearest, name, known))
                raise Refusal(404, f"no known instrument is named {name}; {advice}")
            self._last_dates[name] = day

    async def in_range(self) -> list[Fields]:
        """At least a page, and one bar more."""
        start = max(filter(None, (self._start, self._query.resumes_at())), default=None)
        names = self._wanted.instruments
        found: list[Fields] = []
        end = self._end
        if all(map(self._is_held, names)):
            found, end = await self._from_memory(names)
        if start is None or end is None or start < end:
            most = self._asker.limit(self._query) + 2 * _MOST_SOURCES * len(names)
            found += await self._asker.share.read(partial(self._first_rows, names, start, end, most))
        return found

    async def newest(self) -> list[Fields]:
        """Each instrument's last bars, or else those of its newest trade date."""
        found: list[Fields] = []
        count = self._query.last
        for name in sorted(self._wanted.instruments):
            own, end = await self._from_memory([name]) if self._is_held(name) else ([], self._end)
            is_all = self._start and end and self._start >= end
            if len(own) < (count or 1) and not is_all:
                own += await self._asker.share.read(
                    partial(self._last_rows, name, end, count and count - len(own))
                )
            found += _last_of(own, count)
        return found

    @property
    def _today(self) -> TodaysBars | None:
        """What memory has, if those are the bars that are asked for."""
        store = self.topic.store
        is_plain = self._interval == self._made_from and not self._query.adjust
        return store if is_plain and self.topic.is_caught_up and isinstance(store, TodaysBars) else None

    def _is_held(self, name: str) -> bool:
        wanted = self._wanted._replace(instruments=frozenset([name]))
        return self._today is not None and self._today.has_whole(wanted, self.topic.is_in_kafka)

    async def _from_memory(self, names: Iterable[str]) -> tuple[list[Fields], datetime]:
        """Today's bars within the range, and where the rest of the range ends."""
        assert self._today is not None
        wanted = self._wanted._replace(instruments=frozenset(names))
        midnight = _midnight(self._today.whole_from(wanted))
        start = max(midnight, self._start or midnight)
        if self._end and self._end <= midnight:
            return [], self._end
        found: list[Fields] = []
        async for part in self._asker.share.slices(self._today.select(wanted), DECODED_A_TURN):
            decoded = (self.topic.codec.fields(record.value) for record in part)
            found += [
                bar
                for bar in decoded
                if bar["start"] >= start and not (self._end and bar["start"] >= self._end)
            ]
        return found, midnight

    # The methods below run in a thread.

    @cached_property
    def _dates(self) -> list[int]:
        return self.past.dates(self.topic.stream.topic.name)

    def _last_date(self, name: str) -> int | None:
        """By the longest bars, which are the fewest to read."""
        topic = topics.bars(str(self._published[-1]))
        past = PastReads(self._asker.hub.bus, self._wanted.sources)
        past.catalogue = self.past.catalogue
        for day in _further_back(past.dates(topic), 1):
            query = Query(Selection(instruments=frozenset([name]), partial=True), _midnight(day))
            dates = [each for table in past.tables(topic, query) for each in table["trade_date"].to_pylist()]
            if dates:
                return to_days(max(dates))
        return None

    def _tables(
        self, names: Iterable[str], start: datetime | None, end: datetime | None, *, is_partial: bool
    ) -> list[ArrowTable]:
        query = Query(Selection(instruments=frozenset(names), partial=is_partial), start, end)
        interval = None if self._interval == self._made_from else str(self._interval)
        topic = self.topic.stream.topic.name
        return list(self.past.tables(topic, query, adjust=self._query.adjust, interval=interval))

    def _first_rows(
        self, names: Iterable[str], start: datetime | None, end: datetime | None, most: int
    ) -> list[Fields]:
        tables = self._tables(names, start, end, is_partial=self._query.partial)
        return [row for table in tables for row in rows_of(table.slice(0, most), self.topic.codec)]

    def _last_rows(self, name: str, end: datetime | None, count: int | None) -> list[Fields]:
        """It looks further and further back. Only the days from the first bar that it gives on are judged."""
        if name in self._last_dates:
            end = min(filter(None, (end, _midnight(self._last_dates[name] + 1))))
        dates = [day for day in self._dates if end is None or _midnight(day) < end]
        lacked_before = list(self.past.incomplete)
        rows: list[Fields] = []
        for day in _further_back(dates, ceil((count or 1) * _days_in(self._interval))):
            since = max(_midnight(day), self._start or _midnight(day))
            tables = self._tables([name], since, end, is_partial=True)
            if sum(map(len, tables)) >= (count or 1) or since == self._start or day == dates[-1]:
                rows = self._tail(tables, count)
                break
        if self.past.incomplete == lacked_before:
            return rows
        self.past.incomplete = lacked_before
        start = rows[0]["start"] if len(rows) >= (count or 1) else self._start
        if rows and not count:
            start = _midnight(to_days(rows[0]["trade_date"]))
        return self._tail(self._tables([name], start, end, is_partial=self._query.partial), count)

    def _tail(self, tables: list[ArrowTable], count: int | None) -> list[Fields]:
        most = count or _MOST_SOURCES * _MINUTES_A_DAY
        tails = (table.slice(max(0, len(table) - most)) for table in tables)
        return _last_of([row for table in tails for row in rows_of(table, self.topic.codec)], count)


def _chosen(text: str, published: list[Interval]) -> tuple[Interval, Interval]:
    """The interval, and the longest published one that it can be made from."""
    names = ", ".join(map(str, published))
    refusal = Refusal(422, f"there is no interval {text!r}; use {names}, a multiple of one, 1w or 1M")
    try:
        interval = Interval.parse(text)
    except SetupError:
        raise refusal from None
    for each in reversed(published):
        if interval.is_made_of(each):
            return interval, each
    raise refusal


def _days_in(interval: Interval) -> float:
    return interval.number * _TRADING_DAYS[interval.unit]


def _further_back(dates: list[int], first: int) -> Iterator[int]:
    """Of dates that are newest first: the one so many back, then four times as far, up to the oldest."""
    while first < len(dates):
        yield dates[first - 1]
        first *= 4
    yield from dates[-1:]


def _last_of(bars: list[Fields], count: int | None) -> list[Fields]:
    """So many, or else those of the newest trade date, in order."""
    bars = sorted(bars, key=_place)
    return bars[-count:] if count else [bar for bar in bars if bar["trade_date"] == bars[-1]["trade_date"]]


def _place(bar: Fields) -> str:
    return f"{bar['start'].isoformat()}|{bar['source']}|{bar['instrument']}"


def _midnight(days: int) -> datetime:
    return start_of(to_date(days))
