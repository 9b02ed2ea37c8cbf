"""Puts one product's topics back into the order of the raw stream, however Kafka delivers them.

A row waits until no topic can still bring an earlier one of its source. A topic shows that by delivering a
later row, or by being read to an end that was looked up after the row arrived: the decoder commits a
shard's topics together, so whatever came before a committed row was in the log by then.
"""

from array import array
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from nsebus.avro._compact import extremes
from nsebus.processors.topology import Block

READ_AHEAD = 2000
"""A topic with this many rows waiting is not read, unless others wait for it."""

_RAW_OFFSET = attrgetter("raw_offset")
_EVERYTHING = 2**63


@dataclass
class _Waiting:
    rows: list[Any] = field(default_factory=list)
    offsets: "array[int]" = field(default_factory=lambda: array("q"))


@dataclass
class InputPartition:
    """One topic's partition. Its dictionaries are by source."""

    position: int
    """The next offset to fetch."""
    applied: dict[str, int]
    """The offset of the last row released. A restart may deliver those again."""
    ordered: bool = True
    """False for a topic that another decoder shard writes: its rows wait their turn, and hold up none."""
    waiting: defaultdict[str, _Waiting] = field(default_factory=lambda: defaultdict(_Waiting))
    complete: dict[str, int] = field(default_factory=dict)
    """The raw offset up to which it has delivered everything."""
    ends: deque[tuple[int, dict[str, int]]] = field(default_factory=deque)
    """Each end that it has yet to reach, with the raw offsets that reaching it will prove complete."""

    @property
    def resume_at(self) -> int:
        """Everything before this offset has been released."""
        return min((own.offsets[0] for own in self.waiting.values() if own.rows), default=self.position)

    def promise(self, end: int, source: str, raw_offset: int) -> None:
        if not self.ends or self.ends[-1][0] != end:
            self.ends.append((end, {}))
        proven = self.ends[-1][1]
        proven[source] = max(raw_offset, proven.get(source, -1))

    def prove(self, raw_offsets: Mapping[str, int]) -> None:
        for source, raw_offset in raw_offsets.items():
            self.complete[source] = max(raw_offset, self.complete.get(source, -1))


class Merge:
    """The partitions of one product's topics. With no ordered one among them, rows pass at once."""

    def __init__(self, partitions: dict[str, InputPartition]) -> None:
        """Rows of one raw record are released in the order of `partitions`."""
        self.partitions = partitions
        self._ordered = {topic: partition for topic, partition in partitions.items() if partition.ordered}

    def add(self, block: Block, position: int, ends: Mapping[str, int]) -> None:
        """`ends` must include open transactions, and have been looked up after the rows were fetched."""
        partition = self.partitions[block.topic]
        for _, rows, offsets in block.by("source"):
            source = rows[0].source
            fresh = bisect_right(offsets, partition.applied.get(source, -1))
            partition.waiting[source].rows += rows[fresh:]
            partition.waiting[source].offsets.extend(offsets[fresh:])
            newest = max(extremes(rows, "raw_offset"), default=0)
            partition.prove({source: newest - 1})
            for name, other in self._ordered.items():
                other.promise(ends[name], source if partition.ordered else _notices_of(source), newest)
        partition.position = position

    def release(self) -> Iterator[list[Block]]:
        """For each source, the rows that no earlier one can now follow."""
        for partition in self._ordered.values():
            while partition.ends and partition.ends[0][0] <= partition.position:
                partition.prove(partition.ends.popleft()[1])
        for source in self._earliest_waiting():
            complete = self._complete(source)
            heard = max(complete, self._complete(_notices_of(source)))
            ready = []
            for topic, partition in self.partitions.items():
                own = partition.waiting[source]
                count = bisect_right(own.rows, complete if partition.ordered else heard, key=_RAW_OFFSET)
                if count:
                    ready.append(Block(topic, own.rows[:count], own.offsets[:count]))
                    partition.applied[source] = own.offsets[count - 1]
                    del own.rows[:count], own.offsets[:count]
            if ready:
                yield ready

    def resting(self) -> set[str]:
        """The topics that are so far ahead that they should not be read."""
        waiting = self._earliest_waiting()
        return {
            topic
            for topic, partition in self._ordered.items()
            if sum(len(own.rows) for own in partition.waiting.values()) >= READ_AHEAD
            and all(partition.complete.get(source, -1) >= first for source, first in waiting.items())
        }

    def _complete(self, stream: str) -> int:
        return min(
            (partition.complete.get(stream, -1) for partition in self._ordered.values()), default=_EVERYTHING
        )

    def _earliest_waiting(self) -> dict[str, int]:
        earliest: dict[str, int] = {}
        for partition in self.partitions.values():
            for source, own in partition.waiting.items():
                if own.rows:
                    raw_offset = own.rows[0].raw_offset
                    earliest[source] = min(raw_offset, earliest.get(source, raw_offset))
        return earliest


def _notices_of(source: str) -> str:
    """A notice proves nothing about its source's rows, since the shard that wrote it may be ahead."""
    return f"{source} notices"
