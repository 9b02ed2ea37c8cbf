"""Puts one product's topics back into the order of the raw stream, however Kafka delivers them.

A row waits until no topic can still bring an earlier one of its source. A topic shows that by delivering a
later row, or by being read to an end that was looked up after the row arrived: the decoder commits a
shard's topics together, so whatever came before a committed row was in the log by then.
"""

from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby, repeat
from operator import attrgetter, itemgetter

from nsebus.processors.logic import Row

READ_AHEAD = 2000
"""A topic with this many rows waiting is not read, unless others wait for it."""

_RAW_OFFSET = attrgetter("raw_offset")
_FIRST, _SECOND, _THIRD = itemgetter(0), itemgetter(1), itemgetter(2)


@dataclass
class _Queue:
    rows: list[Row] = field(default_factory=list)
    offsets: list[int] = field(default_factory=list)


@dataclass
class Lane:
    """One topic's partition. Its dictionaries are by source."""

    position: int
    """The next offset to fetch."""
    applied: dict[str, int]
    """The offset of the last row released. A restart may deliver those again."""
    ordered: bool = True
    """False for a topic that another decoder shard writes: its rows wait their turn, and hold up none."""
    queues: defaultdict[str, _Queue] = field(default_factory=lambda: defaultdict(_Queue))
    complete: dict[str, int] = field(default_factory=dict)
    """The raw offset up to which it has delivered everything."""
    ends: deque[tuple[int, dict[str, int]]] = field(default_factory=deque)
    """Each end that it has yet to reach, with the raw offsets that reaching it will prove complete."""

    @property
    def resume_at(self) -> int:
        """Everything before this offset has been released."""
        return min((queue.offsets[0] for queue in self.queues.values() if queue.rows), default=self.position)

    def promise(self, end: int, source: str, raw_offset: int) -> None:
        if not self.ends or self.ends[-1][0] != end:
            self.ends.append((end, {}))
        proven = self.ends[-1][1]
        proven[source] = max(raw_offset, proven.get(source, -1))

    def prove(self, raw_offsets: Mapping[str, int]) -> None:
        for source, raw_offset in raw_offsets.items():
            self.complete[source] = max(raw_offset, self.complete.get(source, -1))


class Merge:
    def __init__(self, lanes: dict[str, Lane]) -> None:
        """Rows of one raw record are released in the order of `lanes`."""
        self.lanes = lanes
        self._ordered = {topic: lane for topic, lane in lanes.items() if lane.ordered}

    def add(
        self, topic: str, rows: Sequence[Row], offsets: Sequence[int], position: int, ends: Mapping[str, int]
    ) -> None:
        """`ends` must include open transactions, and have been looked up after the rows were fetched."""
        lane, start = self.lanes[topic], 0
        for source, grouped in groupby(rows, attrgetter("source")):
            run = list(grouped)
            stop = start + len(run)
            fresh = bisect_right(offsets, lane.applied.get(source, -1), start, stop)
            lane.queues[source].rows += rows[fresh:stop]
            lane.queues[source].offsets += offsets[fresh:stop]
            newest = max(map(_RAW_OFFSET, run))
            lane.prove({source: newest - 1})
            for name, other in self._ordered.items():
                other.promise(ends[name], source if lane.ordered else _notices_of(source), newest)
            start = stop
        lane.position = position

    def release(self) -> Iterator[tuple[str, list[Row]]]:
        """Runs of rows, each of one topic and one source."""
        for lane in self._ordered.values():
            while lane.ends and lane.ends[0][0] <= lane.position:
                lane.prove(lane.ends.popleft()[1])
        for source in self._earliest_waiting():
            complete = self._complete(source)
            heard = max(complete, self._complete(_notices_of(source)))
            ready: list[tuple[int, str, Row]] = []
            for topic, lane in self.lanes.items():
                queue = lane.queues[source]
                if count := bisect_right(queue.rows, complete if lane.ordered else heard, key=_RAW_OFFSET):
                    rows = queue.rows[:count]
                    ready += zip(map(_RAW_OFFSET, rows), repeat(topic), rows)
                    lane.applied[source] = queue.offsets[count - 1]
                    del queue.rows[:count], queue.offsets[:count]
            ready.sort(key=_FIRST)
            for topic, run in groupby(ready, _SECOND):
                yield topic, list(map(_THIRD, run))

    def wanted(self) -> dict[str, int]:
        """The topics to fetch next, and from where."""
        waiting = self._earliest_waiting()
        return {
            topic: lane.position
            for topic, lane in self._ordered.items()
            if sum(len(queue.rows) for queue in lane.queues.values()) < READ_AHEAD
            or any(lane.complete.get(source, -1) < raw_offset for source, raw_offset in waiting.items())
        }

    def _complete(self, stream: str) -> int:
        return min(lane.complete.get(stream, -1) for lane in self._ordered.values())

    def _earliest_waiting(self) -> dict[str, int]:
        earliest: dict[str, int] = {}
        for lane in self.lanes.values():
            for source, queue in lane.queues.items():
                if queue.rows:
                    raw_offset = queue.rows[0].raw_offset
                    earliest[source] = min(raw_offset, earliest.get(source, raw_offset))
        return earliest


def _notices_of(source: str) -> str:
    """A notice proves nothing about its source's rows, since the shard that wrote it may be ahead."""
    return f"{source} notices"
