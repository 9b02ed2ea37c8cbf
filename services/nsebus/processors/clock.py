"""A source's one clock: how far its dates and times have come, in any partition.

Each shard tells the others what it has seen through its progress. Every fact merges by a minimum or a
maximum, so the shards come to agree in whatever order they hear each other.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple, dataclass, field, replace
from itertools import pairwise
from math import ceil
from operator import attrgetter
from typing import Any, cast

from nsebus.avro._compact import extremes
from nsebus.base.clock import DAY, midnight
from nsebus.core.progress import DateSeen
from nsebus.derived.derivation import SourceDates
from nsebus.derived.rows import MASTER_CODE, MASTER_COUNTS, MASTERS, MessageCount
from nsebus.feeds.catalogue import SPEC_BY_TOPIC
from nsebus.processors.topology import Block, Topology

NEVER = 2**63 - 1
FAR_DAYS = 180
"""A date that is further than this from every other may have the wrong year."""
_PUBLISHED_PART = 0.98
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
    """The raw offset of the last master that came whole in a file. It is 0 for a file that cannot say."""
    master_total: int = 0
    """How many rows a master that lists every instrument must have."""
    master_rows: dict[str, int] = field(default_factory=dict)
    """How many of its rows each shard has had."""

    def observe(self, topology: Topology, topic: str, rows: list[Any], *, is_restored: bool = False) -> None:
        """A notice shows no date, since every shard has it, perhaps before its time."""
        if topic in MASTER_COUNTS:
            self.master_total = max(self.master_total, *map(_rows_to_expect, rows))
        if topic in topology.job.notices:
            return
        begins = midnight(rows[0].trade_date)
        row = rows[-1]
        if row.ts_recv >= begins:
            self.arrived = min(self.arrived, rows[0].raw_offset)
            self.is_live |= row.ts_recv < begins + DAY
        if topic in topology.stamped and not is_restored:
            stamps = extremes(rows, "ts_event", max(begins, 1), begins + DAY)
            self.first = min([self.first, *stamps])
            self.last = max([self.last, *stamps])
        if topic in MASTERS:
            self._count_master(str(topology.number), topic, rows)

    @property
    def is_master_whole(self) -> bool:
        return 0 < self.master_total <= sum(self.master_rows.values())

    @property
    def is_master_over(self) -> bool:
        """A stream's comes a row at a time, until its count or the first quote."""
        return self.master >= 0 or self.is_master_whole or self.first != NEVER

    def _count_master(self, shard: str, topic: str, rows: list[Any]) -> None:
        if not hasattr(rows[0], "master_rows"):
            self.master = 0 if SPEC_BY_TOPIC[topic].is_files else -1
            self.master_rows[shard] = self.master_rows.get(shard, 0) + len(rows)
            return
        for row in rows:
            if row.master_rows and row.raw_offset > self.master:
                self.master = row.raw_offset
                self.master_total = row.master_rows
                self.master_rows = {}
            if row.master_rows and row.raw_offset == self.master:
                self.master_rows[shard] = self.master_rows.get(shard, 0) + 1

    def merged(self, other: "Seen") -> "Seen":
        if other.retracted != self.retracted:
            newer = max(self, other, key=attrgetter("retracted"))
            return replace(newer, master_rows=dict(newer.master_rows))
        newer = max(self, other, key=attrgetter("master"))
        rows: dict[str, int] = {}
        for each in (self, other):
            for shard, count in each.master_rows.items() if each.master == newer.master else ():
                rows[shard] = max(count, rows.get(shard, 0))
        return replace(
            newer,
            arrived=min(self.arrived, other.arrived),
            is_live=self.is_live or other.is_live,
            first=min(self.first, other.first),
            last=max(self.last, other.last),
            master_total=max(each.master_total for each in (self, other) if each.master == newer.master),
            master_rows=rows,
        )


def _rows_to_expect(count: MessageCount) -> int:
    """A count that agrees includes NSE's few test contracts, which the decoder leaves out."""
    if count.code != MASTER_CODE or not count.announced:
        return 0
    return ceil(count.announced * _PUBLISHED_PART) if count.announced == count.received else count.announced


class SourceClock:
    """What one shard has seen of a source's trade dates, and has heard from the others."""

    def __init__(self, own: Iterable[Any] = (), every: Iterable[Any] = ()) -> None:
        """Takes what `save` gave."""
        self._own = {date: Seen(*facts) for date, *facts in own}
        """Least recently fed first."""
        self._all = {date: Seen(*facts) for date, *facts in every}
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
        after = before.merged(seen)
        self._all[date] = after
        if replace(after, first=before.first, last=before.last) != before or before.first == NEVER:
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
            listed = {date: seen for date, seen in self._all.items() if date <= today and seen.master_rows}
            whole = max((date for date, seen in listed.items() if seen.is_master_whole), default=0)
            masters = sorted(date for date, seen in listed.items() if date < today or seen.is_master_over)
            self._dates = SourceDates(today, whole, masters)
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


class Clocks(dict[str, SourceClock]):
    """A shard's, by source. Asking for another adds it."""

    def __init__(self, saved: Mapping[str, Any]) -> None:
        super().__init__({source: SourceClock(*clock) for source, clock in saved.items()})

    def __missing__(self, source: str) -> SourceClock:
        return self.setdefault(source, SourceClock())

    def observe(self, topology: Topology, block: Block, *, is_restored: bool = False) -> None:
        """Rows of one day. Restored ones tell its date, but not its time."""
        source, date = block.day
        seen = self[source].own(date)
        seen.observe(topology, block.topic, block.rows, is_restored=is_restored)
        self[source].set_own(date, seen)

    def beat(self, heartbeats: Block) -> None:
        source, date = heartbeats.day
        seen = self[source].own(date)
        for row in heartbeats.rows:
            if row.raw_offset > seen.retracted and 0 <= row.ts_recv - midnight(date) < DAY:
                seen.last = max(seen.last, row.ts_recv)
        self[source].set_own(date, seen)

    def hear(self, seen: Iterable[DateSeen]) -> None:
        """What another shard has seen."""
        for each in seen:
            self[each[0]].hear(each[1], Seen(*each[2:]))

    def seen(self) -> list[DateSeen]:
        """What the other shards are told."""
        shared = ((source, *each) for source, clock in sorted(self.items()) for each in clock.shared())
        return [cast(DateSeen, (source, date, *vars(seen).values())) for source, date, seen in shared]
