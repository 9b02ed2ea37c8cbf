"""The records that Kafka has beyond the archive's files, sorted as the files are, in bounded memory."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import Any

from confluent_kafka import Message

from nsebus.base.clock import to_days, to_micros
from nsebus.base.errors import DataError, Reason
from nsebus.bus.archive.columns import NO_NAME, NO_TIME, Columns
from nsebus.bus.archive.formats import SourceDay
from nsebus.bus.reader.decoding import Row
from nsebus.bus.reader.messages import readable
from nsebus.bus.reader.sorter import OFFSET_BITS, Entry, Sorter

BATCH_ROWS = 8192
_RUN_LENGTH = 200_000
"""Sorted in memory at a time. Merging then holds a thousand records of each such run."""
_SOURCE = re.compile(r"[A-Za-z0-9][\w-]{0,63}", re.ASCII)
_DATES = range(to_days(datetime.max.date()))  # noqa: DTZ901


@dataclass
class DayChanges:
    """How much Kafka has of a source's trade date that its file lacks."""

    firsts: dict[int, int] = field(default_factory=dict)
    """By partition, the first such offset."""
    records: int = 0
    """Not counting tombstones."""
    published: int = NO_TIME
    """Kafka's timestamp of the earliest."""


class Changes:
    """Of one topic. Add all messages, and then take the days once."""

    def __init__(self, columns: Columns, decoder_of: Callable[[list[str]], Callable[[bytes], Row]]) -> None:
        """`decoder_of` makes a function that gives these fields of a value, as native values."""
        self.days: dict[SourceDay, DayChanges] = {}
        self.first_published: dict[int, int] = {}
        """By partition, Kafka's timestamp of the first message that was read."""
        self._columns, self._sorter = columns, Sorter(_RUN_LENGTH)
        wanted = ["source", "trade_date", *columns.order]
        read_rank = decoder_of(distinct := list(dict.fromkeys(wanted)))
        pick = itemgetter(*map(distinct.index, wanted))
        self._read_rank: Callable[[bytes], Row] = lambda value: pick(read_rank(value))
        self._read_row = decoder_of(columns.names)

    def add(
        self, messages: Iterable[Message], starts_of: Callable[[SourceDay], dict[int, int] | None]
    ) -> None:
        """`starts_of` says from which offsets a day's records are wanted. None leaves the day out."""
        known: dict[tuple[str, int], dict[int, int] | None] = {}
        entries: list[Entry] = []
        for message, (source, date, name, time) in readable(self._rank, messages):
            partition, offset, value = message.partition() or 0, message.offset() or 0, message.value()
            if partition not in self.first_published:
                self.first_published[partition] = message.timestamp()[1]
            if (key := (source, date)) not in known:
                known[key] = starts_of(SourceDay(*key))
            if (starts := known[key]) is None or offset < starts.get(partition, 0):
                continue
            day = self.days.get(key) or self.days.setdefault(SourceDay(*key), DayChanges())  # type: ignore[call-overload]
            if partition not in day.firsts:
                day.firsts[partition], day.published = offset, min(day.published, message.timestamp()[1])
            day.records += value is not None
            name, time = NO_NAME if name is None else name, NO_TIME if time is None else time
            entries.append((source, date, name, time, partition << OFFSET_BITS | offset, value, None))
            if len(entries) == BATCH_ROWS:
                self._sorter.add(entries)
                entries = []
        self._sorter.add(entries)

    def take(self) -> Iterator[tuple[SourceDay, Iterator[Any]]]:
        """Each day in turn, as tables in the order of a file, with one row for each key that has versions."""
        entries = chain.from_iterable(iter(lambda: self._sorter.take(BATCH_ROWS), []))
        try:
            for key, of_day in groupby(entries, itemgetter(0, 1)):
                yield SourceDay(*key), self._tables(of_day)
        finally:
            self._sorter.clear()

    def _tables(self, entries: Iterator[Entry]) -> Iterator[Any]:
        columns, read = self._columns, self._read_row
        if columns.has_versions:
            entries = (max(versions) for _, versions in groupby(entries, itemgetter(2, 3)))
        while batch := list(islice(entries, BATCH_ROWS)):
            yield columns.make_table(
                columns.tombstone(name, time) if value is None else read(value)
                for _, _, name, time, _, value, _ in batch
            )

    def _rank(self, message: Message) -> tuple[Message, Row]:
        """A source's name and a trade date become a path, so a record with an odd one is a stray."""
        value = message.value()
        rank = self._rank_of_key(message.key()) if value is None else self._read_rank(value)
        if not (_SOURCE.fullmatch(rank[0] or "") and rank[1] in _DATES):
            raise DataError(Reason.BAD_FIELD, "it names no source and trade date")
        return message, rank

    def _rank_of_key(self, key: bytes | None) -> Row:
        """A bar's key is its source, instrument and start."""
        try:
            source, rest = (key or b"").decode().split("|", 1)
            instrument, text = rest.rsplit("|", 1)
            start = datetime.fromisoformat(text)
            if self._columns.has_versions and start.tzinfo:
                return source, to_days(start.date()), instrument, to_micros(start)
        except ValueError:
            pass
        raise DataError(Reason.BAD_FRAME, "it is a tombstone of no bar")
