"""A source's one clock: how far its dates and times have come, in any partition.

Each shard tells the others what it has seen through its progress. Every fact merges by a minimum or a
maximum, so the shards come to agree in whatever order they hear each other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import pairwise
from operator import attrgetter
from typing import Any

from nsebus.base.clock import DAY
from nsebus.codec._compact import extremes
from nsebus.derived.derivation import SourceDates
from nsebus.derived.rows import midnight

NEVER = 2**63 - 1
FAR_DAYS = 180
"""A date that is further than this from every other may have the wrong year."""
_SHARED_DATES = 48
_SHARED_NEWEST = 4


@dataclass
class Seen:
    """What has been seen of one trade date."""

    retracted: int = -1
    """The raw offset of the last retraction. What was seen before that no longer holds."""
    arrived: int = NEVER
    """The raw offset of the first record that was not received before its date."""
    is_live: bool = False
    """Whether a record was received on the date itself."""
    first: int = NEVER
    last: int = 0
    """The first and last stamps that fall on the date."""
    master: int = -1
    """The raw offset of the last master that came whole."""
    master_total: int = 0
    master_rows: dict[str, int] = field(default_factory=dict)
    """How many of its rows each shard has had."""

    @classmethod
    def restore(cls, facts: Sequence[Any]) -> "Seen":
        return cls(*facts)

    def observe(self, shard: int, rows: Sequence[Any], *, stamped: bool) -> None:
        """Rows of one topic. `stamped` says that their stamps are the market's time."""
        begins, row = midnight(rows[0].trade_date), rows[-1]
        if row.ts_recv >= begins:
            self.arrived = min(self.arrived, rows[0].raw_offset)
            self.is_live |= row.ts_recv < begins + DAY
        if stamped:
            stamps = extremes(rows, "ts_event", max(begins, 1), begins + DAY)
            self.first, self.last = min([self.first, *stamps]), max([self.last, *stamps])
        for row in rows if hasattr(rows[0], "master_rows") else ():
            if row.master_rows and row.raw_offset > self.master:
                self.master, self.master_total, self.master_rows = row.raw_offset, row.master_rows, {}
            if row.master_rows and row.raw_offset == self.master:
                self.master_rows[str(shard)] = self.master_rows.get(str(shard), 0) + 1

    def merged(self, other: "Seen") -> "Seen":
        if other.retracted != self.retracted:
            newer = max(self, other, key=attrgetter("retracted"))
            return replace(newer, master_rows=dict(newer.master_rows))
        newer, rows = max(self, other, key=attrgetter("master")), dict[str, int]()
        for each in (self, other):
            for shard, count in each.master_rows.items() if each.master == newer.master else ():
                rows[shard] = max(count, rows.get(shard, 0))
        return replace(
            newer,
            arrived=min(self.arrived, other.arrived),
            is_live=self.is_live or other.is_live,
            first=min(self.first, other.first),
            last=max(self.last, other.last),
            master_rows=rows,
        )


class SourceClock:
    """What one shard has seen of a source's trade dates, and has heard from the others."""

    def __init__(self) -> None:
        self._own: dict[int, Seen] = {}
        """Least recently fed first."""
        self._all: dict[int, Seen] = {}
        self._dates: SourceDates | None = None

    def own(self, date: int) -> Seen:
        """A copy, to add to and give back to `set_own`."""
        seen = self._own.get(date) or Seen()
        return replace(seen, master_rows=dict(seen.master_rows))

    def set_own(self, date: int, seen: Seen) -> None:
        self._own.pop(date, None)
        self._own[date] = seen
        self.hear(date, seen)

    def hear(self, date: int, seen: Seen) -> None:
        before = self.of(date)
        after = self._all[date] = before.merged(seen)
        if replace(after, first=before.first, last=before.last) != before:
            self._dates = None

    def of(self, date: int) -> Seen:
        return self._all.get(date) or Seen()

    def shared(self) -> Iterator[tuple[int, Seen]]:
        """What the other shards are told: the dates most recently fed, and the newest."""
        for date in sorted({*list(self._own)[-_SHARED_DATES:], *sorted(self._own)[-_SHARED_NEWEST:]}):
            yield date, self._own[date]

    @property
    def dates(self) -> SourceDates:
        if self._dates is None:
            today = self._today()
            masters = [
                date
                for date, seen in self._all.items()
                if date <= today and 0 < seen.master_total <= sum(seen.master_rows.values())
            ]
            self._dates = SourceDates(today, max(masters, default=0))
        return self._dates

    def span(self, date: int) -> tuple[int, int]:
        """A date's first stamp, and the source's time as its bars see it."""
        seen = self.of(date)
        return seen.first, NEVER if date < self.dates.today else seen.last

    def _today(self) -> int:
        """A date is believed if it came first, or live, or if another is near it."""
        known = {date: seen for date, seen in self._all.items() if seen.arrived != NEVER}
        first = min(known, key=lambda date: known[date].arrived, default=0)
        near = [later for earlier, later in pairwise(sorted(known)) if later - earlier <= FAR_DAYS]
        return max([first, *near, *(date for date, seen in known.items() if seen.is_live)])

    def save(self) -> Any:
        return [[(date, *astuple(seen)) for date, seen in each.items()] for each in (self._own, self._all)]

    def restore(self, saved: Any) -> None:
        self._own, self._all = ({date: Seen.restore(facts) for date, *facts in each} for each in saved)
