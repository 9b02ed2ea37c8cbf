"""Tells a new message from a repeat, a late fill and a restart of the numbering."""

from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

from nsebus.codec import spans
from nsebus.codec.spans import Span

MOST_BLOCKS = 128
MASK = (1 << 20) - 1
MAX_OPEN_GAPS = 10_000
"""Beyond this the oldest gap stays open for good, which bounds a checkpoint."""
STRAY_DISTANCE = 10_000


def summand(number: int, checksum: bytes) -> int:
    """What one message adds to its block. The checksum's two bytes may come in either order."""
    return (min(checksum) << 8 | max(checksum)) * (2 * number + 1) & MASK


@dataclass
class BlockSums:
    """For each block of `size` numbers, a sum over the messages seen. A late one can be added at any time."""

    size: int = 1
    """It doubles as the run grows, which bounds a checkpoint."""
    sums: list[int] = field(default_factory=list)
    known_after: int = 0
    """Up to this number, some messages count as seen but are in no sum."""

    def add(self, number: int, value: int, high: int) -> None:
        """`high` is the run's highest number before this message."""
        if not self.sums:
            self.known_after = high
        top = max(number, high)
        while top > self.size * MOST_BLOCKS:
            pairs = zip_longest(self.sums[::2], self.sums[1::2], fillvalue=0)
            self.size = 2 * self.size
            self.sums = [(one + other) & MASK for one, other in pairs]
        self.sums += [0] * (self.end_of_block(top) // self.size - len(self.sums))
        block = (number - 1) // self.size
        self.sums[block] = (self.sums[block] + value) & MASK

    def end_of_block(self, number: int) -> int:
        return -(-number // self.size) * self.size

    def sum_of(self, first: int, last: int) -> int | None:
        """Of the blocks from `first` to the one that holds `last`. None if that cannot be told."""
        if first <= self.known_after or (first - 1) % self.size or not self.sums:
            return None
        return sum(self.sums[(first - 1) // self.size : self.end_of_block(last) // self.size]) & MASK


class Arrival(NamedTuple):
    number: int
    origin: str = ""
    digest: int | None = None
    """Of its content. Given for the first few numbers only, since each one is remembered."""
    stamp: int = 0
    """The exchange's time in seconds, or 0."""
    code: str = ""
    """Given where a repeat must match in code as well as number."""
    summand: int = 0
    """Of its content, for the run's `BlockSums`."""

    @property
    def mark(self) -> str:
        return f"{self.code}#{self.number}"


class Verdict(NamedTuple):
    repeat: bool = False
    late: bool = False
    opened: Span | None = None
    filled: Span | None = None
    run: int = 0


@dataclass
class Run:
    """One numbering from 1."""

    high: int = 0
    latest: int = 0
    """The latest stamp of what came in order."""
    began: int = 0
    """The first stamp."""
    settled: int = 0
    """Every number above this, up to `high`, was seen and has no digest."""
    highest_fill: int = 0
    latest_fill: int = 0
    """Of the fills stamped after `latest`. They are kept apart, since they may be the start of a new run."""
    missing: list[Span] = field(default_factory=list)
    digests: dict[str, int] = field(default_factory=dict)
    by_code: dict[str, list[Span]] = field(default_factory=dict)
    content: BlockSums = field(default_factory=BlockSums)

    def has_seen(self, arrival: Arrival) -> bool:
        if arrival.code:
            return spans.holds(self.by_code.get(arrival.code, []), arrival.number)
        return arrival.number <= self.high and not spans.holds(self.missing, arrival.number)

    def has_same(self, arrival: Arrival) -> bool:
        return arrival.digest is not None and self.digests.get(arrival.mark) == arrival.digest

    def contradicts(self, arrival: Arrival) -> bool:
        """Whether this run has seen the number with other content."""
        if not self.has_seen(arrival) or self.has_same(arrival):
            return False
        return arrival.mark in self.digests or self.ended_before(arrival)

    def ended_before(self, arrival: Arrival) -> bool:
        """Whether it is stamped later than anything here that it could be a copy of."""
        return arrival.stamp > max(
            self.latest, self.latest_fill if arrival.number <= self.highest_fill else 0
        )

    def admit(self, arrival: Arrival) -> Verdict:
        if self.has_seen(arrival):
            return Verdict(repeat=True)
        number = arrival.number
        filled = self._forget_stray(arrival)
        opened = (self.high + 1, number - 1) if number > self.high + 1 else None
        late = spans.holds(self.missing, number)
        self.content.add(number, arrival.summand, self.high)
        if opened:
            if len(self.missing) >= MAX_OPEN_GAPS:
                self.content.known_after = max(self.content.known_after, self.missing[0][1])
            self.missing = [*self.missing[1 - MAX_OPEN_GAPS :], opened]
            self.settled = max(self.settled, number - 1)
        if late:
            spans.remove(self.missing, number)
            filled = (number, number)
        if not late:
            self.high = max(self.high, number)
            self.latest = max(self.latest, arrival.stamp)
        elif arrival.stamp > self.latest:
            self.highest_fill = max(self.highest_fill, number)
            self.latest_fill = max(self.latest_fill, arrival.stamp)
        if arrival.digest is not None:
            self.digests[arrival.mark] = arrival.digest
            self.settled = max(self.settled, number)
        if arrival.code:
            spans.add(self.by_code.setdefault(arrival.code, []), number)
        self.began = self.began or arrival.stamp
        return Verdict(late=late, opened=opened, filled=filled)

    def _forget_stray(self, arrival: Arrival) -> Span | None:
        """No checksum covers a number, and one damaged upward would make the rest of the day late."""
        if not self.missing or self.missing[-1][1] != self.high - 1 or arrival.stamp < self.latest:
            return None
        first, last = self.missing[-1]
        if not first < arrival.number <= first + 2 or last - first < STRAY_DISTANCE:
            return None
        self.missing.pop()
        self.high = self.settled = first - 1
        self.content = BlockSums()
        return first, last


@dataclass
class Stream:
    """One stream of one source on one trade date."""

    runs: list[Run] = field(default_factory=lambda: [Run()])
    following: dict[str, int] = field(default_factory=dict)
    """The run that each origin is in: a second receiver reaches a restart later than the first."""
    gaps: int = 0
    maybe_ignored: int = 0
    """The numbers after the highest, up to this one, came on ignored messages that may be of this stream."""

    def note_ignored(self, number: int) -> None:
        """For an ignored message of no known stream. It counts here only if the next message follows it."""
        if number == max(self.runs[-1].high, self.maybe_ignored) + 1:
            self.maybe_ignored = number

    def admit(self, arrival: Arrival) -> Verdict:
        return self.admit_to(self.run_of(arrival), arrival)

    def admit_to(self, index: int, arrival: Arrival) -> Verdict:
        self.following[arrival.origin] = index
        verdict = self.runs[index].admit(arrival)
        self.gaps += verdict.opened is not None
        return verdict._replace(run=index)

    def forget_run(self, index: int, origin: str) -> None:
        """For a run that one origin began and that proved to be none, so that no other strays into it."""
        del self.following[origin]
        if index == len(self.runs) - 1 and index not in self.following.values():
            self.runs.pop()

    def _admit_ignored(self, arrival: Arrival) -> None:
        newest = self.runs[-1]
        if self.maybe_ignored and arrival.number > newest.high:
            for number in (
                range(newest.high + 1, arrival.number) if arrival.number == self.maybe_ignored + 1 else ()
            ):
                newest.admit(Arrival(number))
            self.maybe_ignored = 0

    def newest_run_of(self, origin: str) -> Run | None:
        """The run in which the origin's next number needs no judging, if there is one."""
        is_newest = self.following.get(origin) == len(self.runs) - 1
        return self.runs[-1] if is_newest and (len(self.runs) == 1 or self.runs[-1].began) else None

    @property
    def missing(self) -> int:
        return sum(last - first + 1 for run in self.runs for first, last in run.missing)

    def run_of(self, arrival: Arrival) -> int:
        """The run that the arrival belongs to, which is a new one if it shows a restart."""
        self._admit_ignored(arrival)
        runs = self.runs
        stamp = arrival.stamp
        newest = len(self.runs) - 1
        index = self.following.get(arrival.origin, 0 if stamp else newest)
        while index < newest and runs[index].ended_before(arrival) and stamp >= runs[index + 1].began > 0:
            index += 1
        same = (at for at, run in enumerate(runs) if run.has_same(arrival))
        if not runs[index].contradicts(arrival):
            # With no stamp, the same bytes may be a master that the new run sends again.
            return next(same, index) if stamp and not runs[index].has_seen(arrival) else index
        later = (at for at in range(index + 1, len(runs)) if not runs[at].contradicts(arrival))
        index = next(same, next(later, len(runs)))
        if index == len(runs):
            runs.append(Run())
        return index
