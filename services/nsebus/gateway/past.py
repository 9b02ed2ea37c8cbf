"""One request's reads of the archive and Kafka, for the sources that it may see. They block."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any

from nsebus.base.clock import IST
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import SourceDay
from nsebus.client.answers import answer
from nsebus.client.as_of import AsOf
from nsebus.gateway.encoding import Codec, Fields
from nsebus.gateway.records import Record
from nsebus.reader.cursor import Cursor
from nsebus.reader.days import DayCatalogue, IncompleteDay
from nsebus.reader.history import Query
from nsebus.reader.plan import make_plan
from nsebus.reader.selection import Selection
from nsebus.reader.stream import find_stream


class PastReads:
    def __init__(self, bus: Bus, sources: frozenset[str] | None) -> None:
        self.incomplete: list[Fields] = []
        """What the partial reads have lacked."""
        self.settings = bus.settings
        self._bus = bus
        self._sources = sources

    @cached_property
    def catalogue(self) -> DayCatalogue:
        return DayCatalogue.of(self._bus)

    @property
    def each_source(self) -> list[str | None]:
        """Each is read alone, so that a hole in another source refuses nothing."""
        if self._sources is None:
            return [None]
        return [*sorted(self._sources)]

    def dates(self, topic: str) -> list[int]:
        """Those that the topic has or had, the newest first."""
        return sorted({day.trade_date for day in self._days(topic)}, reverse=True)

    def sources_of(self, *topics: str) -> list[str]:
        return sorted({day.source for topic in topics for day in self._days(topic)})

    def tables(
        self,
        topic: str,
        query: Query,
        *,
        adjust: bool = False,
        interval: str | None = None,
        as_of: AsOf | None = None,
    ) -> Iterator[Any]:
        """An Arrow table for each source, as `history` gives it."""
        for source in self.each_source:
            found = answer(
                self.catalogue,
                topic,
                replace(query, selection=replace(query.selection, source=source)),
                self.settings,
                adjust=adjust,
                exact=True,
                interval=interval,
                as_of=as_of,
            )
            self.note(found.incomplete, found.unadjusted)
            yield found.table

    def records(self, topic: str, codec: Codec, selection: Selection) -> Iterator[Record]:
        for source in self.each_source:
            stream = find_stream(self._bus, topic)
            plan = make_plan(stream, replace(selection, source=source), catalogue=self.catalogue)
            self.note(plan.incomplete)
            with Cursor(plan) as cursor:
                for batch in cursor.batches():
                    yield from codec.records(batch)

    def _days(self, topic: str) -> list[SourceDay]:
        days = self.catalogue.topic(find_stream(self._bus, topic))
        return [
            plan.day for plan in days.plans(lambda day: self._sources is None or day.source in self._sources)
        ]

    def note(self, days: Iterable[IncompleteDay], unadjusted: Iterable[str] = ()) -> None:
        lacks: list[Fields] = [{"detail": sentence} for sentence in unadjusted]
        lacks += (
            {"source": day.source, "trade_date": day.trade_date, "topic": day.topic, "detail": str(day)}
            for day in days
        )
        self.incomplete += [lack for lack in lacks if lack not in self.incomplete]


def rows_of(table: Any, codec: Codec) -> list[Fields]:
    """As they would be served from Kafka."""
    return [codec.served({name: _in_ist(row.get(name)) for name in codec.names}) for row in table.to_pylist()]


def _in_ist(value: object) -> object:
    return value.astimezone(IST) if isinstance(value, datetime) else value
