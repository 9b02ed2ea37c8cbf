"""A cursor's messages in one order of time, over all its topics and partitions."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Self

from confluent_kafka import Message

from nsebus.base.clock import SECOND
from nsebus.base.errors import UnavailableError
from nsebus.bus.reading import Partition, kept_ranges
from nsebus.reader.cursor import BATCH, Cursor, before, topic_partition
from nsebus.reader.filter import ARCHIVED
from nsebus.reader.ordering import Ordering, messages_of, place_of, time_of
from nsebus.reader.pace import LONGEST_SILENCE, Pace
from nsebus.reader.plan import ReadPlan
from nsebus.reader.selection import RECEIVED
from nsebus.reader.sorter import Entry, Sorter

_LONGEST_WAIT = 5 * SECOND
"""A long silence is waited for all the same if the speed makes it this short, as with hourly bars."""


class Timeline:
    """It has a cursor's interface, and sorts what the cursor gives.

    A range with an end is read whole and then given. A live read goes in rounds. A round notes the highest
    entry so far, waits for the slack, reads each partition as far as it then reaches, and gives all up to
    that entry. So a record is out of order only if it was published more than the slack after a later one.
    """

    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        selection = cursor.selection
        self.plans = cursor.plans
        self.caught_up = False
        order = selection.order or RECEIVED
        speed = selection.speed
        self._orderings = {topic: Ordering(plan.stream, order) for topic, plan in self.plans.items()}
        self._partitions = [(topic, number) for topic, plan in self.plans.items() for number in plan.kept]
        self._places = [*((topic, ARCHIVED) for topic in self.plans), *self._partitions]
        self._numbers = {at: number for number, at in enumerate(self._places)}
        self._pace = None
        if speed:
            self._pace = Pace(speed, longest_silence=max(LONGEST_SILENCE, _LONGEST_WAIT * speed))
        self._sorter = Sorter()
        self._fetched_at = time.monotonic()
        self._reset()

    def _reset(self) -> None:
        self._sorter.clear()
        self._assignments = self._cursor.assignments
        self._unsorted: list[Message] = []
        self._next: list[Entry] = []
        self._highest: Entry | None = None
        self._round: _Round | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._sorter.clear()
        self._cursor.close()

    @property
    def done(self) -> bool:
        return self._cursor.done and self._is_empty()

    @property
    def progress(self) -> tuple[int, int]:
        return self._cursor.progress

    @property
    def positions(self) -> dict[Partition, int]:
        """Where to start, to miss nothing. What overtook a record of its own partition comes again."""
        places = [
            (self._places[number], offset) for number, offset in map(place_of, self._sorter.lowest_places())
        ]
        lowest = [Message(topic, number, offset) for (topic, number), offset in places]
        return before(self._cursor.positions, self._unsorted + lowest + messages_of(self._next, self._places))

    def batches(self) -> Iterator[list[Message]]:
        while not self.done:
            yield self.fetch(0.2)

    def fetch(self, seconds: float) -> list[Message]:
        is_giving = self._cursor.done or (self._round is not None and self._round.is_read)
        if not is_giving or time.monotonic() - self._fetched_at > 1:  # a group's member must keep polling
            self._read(0 if is_giving else min(seconds, self._round.time_left() if self._round else seconds))
        if not self._cursor.is_bounded:
            self._advance_round()
        if self._cursor.done:
            given = self._give(seconds, None)
        elif self._round and self._round.is_read:
            given = self._give(seconds, self._round.up_to)
        else:
            given = []
        self.caught_up = self.caught_up or (self._cursor.caught_up and self._is_empty())
        return given

    def _is_empty(self) -> bool:
        return not (self._sorter or self._next or self._unsorted)

    def _read(self, seconds: float) -> None:
        if not self._unsorted:
            fetched = self._cursor.fetch(seconds)
            self._fetched_at = time.monotonic()
            if self._assignments != self._cursor.assignments:  # the group starts again from its offsets
                self._reset()
            self._unsorted = fetched
        entries = []
        for topic, of_topic in groupby(self._unsorted, Message.topic):
            for number, run in groupby(of_topic, Message.partition):
                at = (topic or "", number or 0)
                entries += self._orderings[at[0]].entries(list(run), self._numbers[at])
        if entries and not self._cursor.is_bounded:
            self._highest = max(max(entries), self._highest or b"")
        self._unsorted = []
        self._sorter.add(entries)

    def _advance_round(self) -> None:
        if self._round is None and self._highest is not None and self._cursor.caught_up:
            self._round = _Round(self._highest, time.monotonic() + self._cursor.selection.slack)
            self._highest = None
        current = self._round
        if current and not current.is_read and time.monotonic() >= current.due:
            if current.ends is None:
                with suppress(UnavailableError):  # a live read outlasts an outage
                    kept = kept_ranges(self._cursor.bus, self._partitions)
                    current.ends = {at: span.stop for at, span in kept.items()}
            current.is_read = current.ends is not None and self._cursor.has_reached(current.ends)

    def _give(self, seconds: float, up_to: Entry | None) -> list[Message]:
        self._next = self._next or self._sorter.take(BATCH, up_to)
        if not self._next and up_to is not None:
            self._round = None
            self.caught_up = True
            for ordering in self._orderings.values():
                ordering.forget(time_of(up_to))
        count = self._count_due(self._pace, seconds) if self._pace else len(self._next)
        messages = messages_of(self._next[:count], self._places)
        self._next = self._next[count:]
        if self._cursor.retractions_seen:
            return [each for each in messages if self.plans[topic_partition(each)[0]].filter.select([each])]
        return messages

    def _count_due(self, pace: Pace, seconds: float) -> int:
        for count, entry in enumerate(self._next):
            early = pace.wait_for(time_of(entry))
            if early > 0:
                if not count:
                    time.sleep(min(early, seconds))
                return count
        return len(self._next)


class _Round:
    def __init__(self, up_to: Entry, due: float) -> None:
        self.up_to = up_to
        self.due = due
        self.ends: dict[Partition, int] | None = None
        self.is_read = False

    def time_left(self) -> float:
        """How long a fetch may wait. Once the slack is over, that is until a record comes."""
        return max(0, self.due - time.monotonic()) if self.ends is None else float("inf")


def in_order(cursor: Cursor) -> Cursor | Timeline:
    """In the order that the selection asks for."""
    return Timeline(cursor) if cursor.selection.order or cursor.selection.speed else cursor


def open_cursor(plans: ReadPlan | Sequence[ReadPlan]) -> Cursor | Timeline:
    return in_order(Cursor(plans))
