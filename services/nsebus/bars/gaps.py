"""Which of a stream's gaps are still open. A quote's own `gaps` also counts those that were filled."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from nsebus.derived.rows import Quote


class Gap(NamedTuple):
    stream: str
    run: int
    first: int
    last: int
    state: str


def joined(gaps: list[Gap]) -> Iterator[Gap]:
    """The decoder reports each filled number by itself. This makes one of those that follow each other."""
    start, last = gaps[0], gaps[0].last
    for gap in gaps[1:]:
        if not (gap.first == last + 1 and gap.state == start.state == "FILLED" and gap[:2] == start[:2]):
            yield start._replace(last=last)
            start = gap
        last = gap.last
    yield start._replace(last=last)


@dataclass
class OpenGaps:
    """One stream's gaps on one trade date. Each span is a run, a first number and a last."""

    opened: list[list[int]] = field(default_factory=list)
    """In order, so that a quote's `gaps` says how many of these came before it."""
    missing: list[list[int]] = field(default_factory=list)
    """What is left of them, sorted."""
    was_filled: bool = False

    def add(self, gap: Gap) -> None:
        run, missing = gap.run, self.missing
        start = stop = bisect_left(missing, (run, gap.first), key=lambda span: (span[0], span[2]))
        left, right = [], []
        while stop < len(missing) and missing[stop][:2] <= [run, gap.last]:
            _, first, last = missing[stop]
            left += [[run, first, gap.first - 1]] * (first < gap.first)
            right += [[run, gap.last + 1, last]] * (last > gap.last)
            stop += 1
        if gap.state == "OPEN":
            self.opened.append([run, gap.first, gap.last])
            left.append([run, gap.first, gap.last])
        else:
            self.was_filled = True
        missing[start:stop] = left + right
        vars(self).pop("_still_open", None)

    def hides_trades(self, after: int, before: int, shortest: int) -> bool:
        """For files, whose gaps are seconds of the day: whether so many are missing between two times."""
        return any(min(before, last) - max(after, first - 1) >= shortest for _, first, last in self.missing)

    def before(self, quote: Quote) -> int:
        """How many spans of numbers are missing before a quote: its `gaps`, had the rest come in order."""
        if quote.late and self.opened:
            sequence, run = quote.sequence or 0, self.opened[-1][0]
            if run:
                run = next((run for run, first, last in self.opened[::-1] if first <= sequence <= last), run)
            return bisect_left(self.missing, [run, sequence])
        known = min(quote.gaps, len(self.opened))
        return self._still_open[known] + quote.gaps - known

    @cached_property
    def _still_open(self) -> list[int]:
        """By a quote's `gaps`. The minimum allows for a damaged number, whose gap lies beyond later ones."""
        counts = [0, *(bisect_left(self.missing, [run, last + 1]) for run, _, last in self.opened)]
        return list(accumulate(reversed(counts), min))[::-1]
