"""Hands each of the three markets' rows to its source's book."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from itertools import groupby
from operator import attrgetter
from typing import Any

from nsebus.base.settings import Settings
from nsebus.codec.schema import Schema
from nsebus.processors.logic import Output, Parts, Row
from nsebus.processors.markets.book import Book
from nsebus.processors.markets.plan import Plan, plan_for
from nsebus.processors.markets.rows import Interest, Listing, Quote, Status, row_reader


class Markets:
    def __init__(self, settings: Settings) -> None:
        self._plan_for: Callable[..., Plan | None] = lru_cache(maxsize=256)(partial(plan_for, settings))
        self._books: dict[str, Book] = {}

    def reader(self, topic: str, schema: Schema) -> Callable[[bytes], Row]:
        return row_reader(topic, schema)

    def apply(self, topic: str, rows: list[Any]) -> None:
        source, (feed, _, message) = rows[0].source, topic.partition(".")
        for trade_date, grouped in groupby(rows, attrgetter("trade_date")):
            if plan := self._plan_for(source, feed, trade_date):
                _apply(self._book(source), trade_date, plan, list(grouped), index=message == "index")

    def drain(self) -> Iterator[Output]:
        for book in self._books.values():
            yield from book.drain()

    def save(self) -> Parts:
        books = self._books.items()
        return {f"{source}/{name}": part for source, book in books for name, part in book.save().items()}

    def restore(self, parts: Parts) -> None:
        by_source: defaultdict[str, Parts] = defaultdict(dict)
        for path, part in parts.items():
            source, _, name = path.rpartition("/")
            by_source[source][name] = part
        for source, own in by_source.items():
            self._book(source).restore(own)

    def dates(self) -> dict[str, int]:
        return {source: book.directory.today for source, book in self._books.items()}

    def learn_dates(self, dates: Mapping[str, int]) -> None:
        for source, trade_date in dates.items():
            self._book(source).directory.advance(trade_date)

    def _book(self, source: str) -> Book:
        if source not in self._books:
            self._books[source] = Book(source)
        return self._books[source]


def _apply(book: Book, trade_date: int, plan: Plan, rows: list[Any], *, index: bool) -> None:
    book.directory.advance(trade_date)
    kind = type(rows[0])
    if kind is Listing:
        book.add_listings(rows)
    elif kind is Status:
        for row in rows:
            book.add_status(row)
    elif kind is Quote:
        book.directory.add_quotes(rows)
        if day := book.day(trade_date, plan):
            day.add_quotes(rows, book.extended, index=index)
    elif day := book.day(trade_date, plan):
        (day.add_interests if kind is Interest else day.settle)(rows)
