"""Brings one topic's files up to date."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

from nsebus.base.clock import to_date, to_days
from nsebus.base.errors import SetupError
from nsebus.bus.archive.changes import Changes, DayChanges
from nsebus.bus.archive.columns import NO_TIME
from nsebus.bus.archive.formats import Checkpoint, Footer, Offsets, SourceDay
from nsebus.bus.archive.kafka import TopicRead
from nsebus.bus.archive.merging import Use, merge
from nsebus.bus.archive.store import Store
from nsebus.transfer.archive.parquet import write_day


class Written(NamedTuple):
    topic: str
    day: SourceDay
    rows: int
    """0 if the day's file was removed."""


class Notice(NamedTuple):
    text: str
    is_problem: bool = True
    """Whether a finished day is not in the archive as Kafka has it."""


Outcome = Written | Notice


@dataclass(frozen=True)
class Run:
    """What all topics of one run share."""

    store: Store
    is_finished: Callable[[SourceDay], bool]
    is_whole: Callable[[str, SourceDay, int], bool]
    """Of a topic's day, of which there are so many records."""
    only: date | None = None
    partial: bool = False
    """Whether to write a day that may have partly expired."""
    progress: Callable[[], None] = lambda: None


class _File(NamedTuple):
    footer: Footer
    rows: int


class TopicArchiver:
    """The checkpoint is written last. A run that dies leaves files that say for themselves what they hold."""

    def __init__(self, run: Run, read: TopicRead) -> None:
        self._run, self._read, self._state, self._store = run, read, read.state, run.store
        self._topic = self._state.columns.topic.name
        self._checkpoint = self._store.read_checkpoint(self._topic)
        self._filed = set(self._store.days(self._topic))
        self._files: dict[SourceDay, _File] = {}
        self._ends = {number: span.stop for number, span in self._state.kept.items()}
        self._next = dict(self._ends)
        """The offsets of the next checkpoint."""

    def archive(self) -> Iterator[Outcome]:
        state, checkpoint = self._state, self._checkpoint
        gone = set(checkpoint.days) - self._filed
        retracted = {
            day
            for day in self._filed.intersection(map(SourceDay._make, state.retractions.last))
            if self._is_wanted(day) and state.is_retracted(day, self._file(day).footer)
        }
        starts = state.starts(
            Checkpoint() if self._run.only else checkpoint,
            {day: self._footer(day) for day in gone | retracted},
        )
        changes = self._read.changes(starts, self._starts_of, self._run.progress)
        for day, tables in changes.take():
            yield from self._archive_day(day, changes, tables)
        for day in sorted(retracted - changes.days.keys()):
            yield from self._archive_day(day, changes, iter(()))
        if self._run.only:
            return
        if checkpoint.offsets_in(state.topic_id) and state.lost(checkpoint):
            yield Notice(
                f"records of {self._topic} expired before they were archived; "
                "run nsebus repair for each day that is missing, while its raw records are kept",
                is_problem=False,
            )
        new = Checkpoint(topic_id=state.topic_id, offsets=self._next, days=sorted(self._filed))
        if new != checkpoint:
            self._store.write_checkpoint(self._topic, new)

    def _is_wanted(self, day: SourceDay) -> bool:
        return self._run.only is None or day.trade_date == to_days(self._run.only)

    def _starts_of(self, day: SourceDay) -> dict[int, int] | None:
        return self._state.starts_of(day, self._footer(day)) if self._is_wanted(day) else None

    def _footer(self, day: SourceDay) -> Footer | None:
        return self._file(day).footer if day in self._filed else None

    def _file(self, day: SourceDay) -> _File:
        if day not in self._files:
            with self._store.open_day(self._topic, day) as (parquet, footer):
                self._files[day] = _File(footer, parquet.metadata.num_rows)
        return self._files[day]

    def _archive_day(self, day: SourceDay, changes: Changes, tables: Iterator[Any]) -> Iterator[Outcome]:
        state, new, use, rows = self._state, changes.days.get(day, DayChanges()), Use.KAFKA, 0
        what, on_date = f"{self._topic} of {day}", f"--date {to_date(day.trade_date)}"
        lost = state.lost(*self._known_before(day, new))
        if footer := self._footer(day):
            rows = self._file(day).rows
            use = state.choose(day, footer, is_fewer=new.records < rows, has_lost=bool(lost))
        is_retracted = footer is not None and state.is_retracted(day, footer)
        is_withdrawn = footer is not None and state.is_withdrawn(day, footer)
        is_finished = (footer is not None and not is_withdrawn) or self._run.is_finished(day)
        may_be_cut = bool(new.records) and not self._run.partial and _may_be_cut(day, changes, lost)

        if use is Use.FILE and footer and footer.topic_id != state.topic_id:
            self._read_again(new.firsts)
            yield Notice(
                f"{what} is left as it was: the topic was made again, and has {new.records:,} records "
                f"where the file has {rows:,}; load the rest of the day, or delete the file"
            )
        elif use is Use.FILE:
            self._write(day, use, iter(()), rows)
            yield Notice(
                f"{what} is left as it was: it was decoded afresh, but that has partly expired; "
                f"run nsebus repair {day.source} {on_date} --afresh, and archive again"
            )
        elif not is_finished:
            self._read_again(
                self._checkpoint.offsets_in(state.topic_id) if may_be_cut else new.firsts, may_be_cut
            )
            if is_withdrawn:
                yield self._remove(day)
            if self._run.only:
                yield Notice(
                    f"{what} is not written, as the day is not over; wait for its end-of-day records"
                )
        elif may_be_cut and not self._run.is_whole(
            self._topic, day, new.records + (0 if is_retracted else rows)
        ):
            self._read_again(self._checkpoint.offsets_in(state.topic_id), True)
            if is_withdrawn:
                yield self._remove(day)
            yield Notice(
                f"{what} is not written, as part of it may have expired; run nsebus repair {day.source} "
                f"{on_date} and archive again, or take what is left with nsebus archive {on_date} --partial"
            )
        elif (written := self._write(day, use, tables, rows + new.records)) or footer:
            yield Written(self._topic, day, written)

    def _known_before(self, day: SourceDay, new: DayChanges) -> list[Offsets]:
        """Offsets before which nothing of the day is missing from the archive."""
        checkpoint, offsets = self._checkpoint, self._checkpoint.offsets_in(self._state.topic_id)
        if footer := self._footer(day):
            return [checkpoint, footer]
        was_filed = day in checkpoint.days or any(at < offsets.get(n, 0) for n, at in new.firsts.items())
        return [] if was_filed else [checkpoint]

    def _read_again(self, offsets: dict[int, int], in_every_partition: bool = False) -> None:
        """Keeps the next checkpoint from passing these offsets."""
        for number in self._next if in_every_partition else offsets:
            self._next[number] = min(self._next[number], offsets.get(number, 0))

    def _remove(self, day: SourceDay) -> Written:
        return Written(self._topic, day, self._write(day, Use.KAFKA, iter(()), 0))

    def _write(self, day: SourceDay, use: Use, new: Iterator[Any], about_rows: int) -> int:
        state, columns = self._state, self._state.columns
        footer = Footer(topic_id=state.topic_id, offsets=self._ends, retraction=state.retraction(day))
        with self._store.replacing_day(self._topic, day) as draft:
            old = iter(()) if use is Use.KAFKA else self._old_rows(day, use)
            rows = write_day(draft, columns, self._paced(merge(columns, old, new)), footer, about_rows)
        (self._filed.add if rows else self._filed.discard)(day)
        return rows

    def _old_rows(self, day: SourceDay, use: Use) -> Iterator[Any]:
        state = self._state
        with self._store.open_day(self._topic, day) as (parquet, footer):
            if footer != self._file(day).footer:
                raise SetupError(
                    f"another nsebus archive is writing to {self._store.name}; run one at a time"
                )
            if not set(parquet.schema_arrow.names) <= set(state.columns.names):
                raise SetupError(f"a newer nsebus archived {self._topic} of {day}; upgrade this one")
            for group in range(parquet.num_row_groups):
                table = state.columns.from_file(parquet.read_row_group(group), day)
                yield table if use is Use.FILE else state.standing(day, footer, table)

    def _paced(self, tables: Iterator[Any]) -> Iterator[Any]:
        for table in tables:
            self._run.progress()
            yield table


def _may_be_cut(day: SourceDay, changes: Changes, lost: list[int]) -> bool:
    """Unless it began after its source's day before, and after the oldest record of every cut partition."""
    if not lost:
        return False
    began = changes.days[day].published
    first_of_source = min(
        each.published for other, each in changes.days.items() if other.source == day.source
    )
    return began <= max(first_of_source, *(changes.first_published.get(number, NO_TIME) for number in lost))
