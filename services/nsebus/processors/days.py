"""Where each source's trade dates lie in a shard's topics, so that any of them can be read again."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from nsebus.avro._compact import follow, has_any
from nsebus.bus.derived import RESTORED
from nsebus.processors.topology import Block, DayKey

LOST = -1
"""In place of a day's first offset: some of its records are gone."""


@dataclass
class Extent:
    """A day's records in one topic."""

    first: int
    last: int
    """Their offsets."""
    disorder: int | None = None
    """An offset before which none is late, and the numbering does not restart."""
    sequence: int = 0
    """The last that came in order."""

    def add(self, block: Block) -> bool:
        """Gives whether any row is late."""
        self.first = min(self.first, block.offsets[0])
        self.last = block.offsets[-1]
        has_late = has_any(block.rows, "late")
        if has_late and self.disorder is None:
            self.disorder = block.offsets[0]
        in_order = [row for row in block.rows if not row.late] if has_late else block.rows
        self.sequence, has_restarted = follow(in_order, "sequence", self.sequence)
        if has_restarted:
            self.disorder = 0
        return has_late


@dataclass
class IndexedDay:
    """The little that a shard remembers of a trade date for ever."""

    outputs_from: dict[str, int]
    """By table, an offset before which nothing of the day was published."""
    extents: dict[str, Extent] = field(default_factory=dict)
    retracted: int = -1
    repaired: int = -1
    """The raw offsets of its last retraction and repair."""
    was_mock: bool = False
    whole_until: int = 0
    """Where its extents may start too early: the time until which none of its records can have expired."""
    clock: list[int] = field(default_factory=list)
    """As its derivations were last told."""
    rests_on_first_stamp: bool = False
    unmended: bool = False
    """Whether a rebuild was refused, because some of its input had expired."""

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        saved["extents"] = {topic: Extent(**each) for topic, each in saved["extents"].items()}
        return cls(**saved)

    @property
    def is_archived(self) -> bool:
        """Whether some of its input is only in the archive, since the cluster was restored."""
        return RESTORED.name in self.extents and self.extents[RESTORED.name].first == LOST

    @property
    def has_derived(self) -> bool:
        """Whether the shard has made records of it, from input that it could read again."""
        return bool(self.clock) and not self.was_mock and not self.is_archived

    def standing(self, block: Block) -> Block:
        """Without the rows that were withdrawn."""
        if block.rows[0].raw_offset > self.retracted:
            return block
        rows = [row for row in block.rows if row.raw_offset > self.retracted]
        return Block(block.topic, rows, block.offsets[len(block.rows) - len(rows) :])

    def is_outdated_by(self, clock: list[int]) -> bool:
        """Whether its records would be different under this first stamp and time."""
        matters = slice(0 if self.rests_on_first_stamp else 1, None)
        return self.has_derived and clock[matters] != self.clock[matters]


class IndexedDays(dict[DayKey, IndexedDay]):
    """Every trade date that a shard has met. Asking for another adds it."""

    def __init__(self, saved: Iterable[tuple[str, int, dict[str, Any]]], output_ends: dict[str, int]) -> None:
        super().__init__({(source, date): IndexedDay.restore(day) for source, date, day in saved})
        self.output_ends = output_ends
        """By table, its end at the last save."""
        self._lost: set[str] = set()

    def __missing__(self, key: DayKey) -> IndexedDay:
        return self.setdefault(key, IndexedDay(self.output_ends))

    def add(self, block: Block) -> bool:
        """Notes where the rows lie, and gives whether any is late."""
        extent = self[block.day].extents.setdefault(block.topic, Extent(block.offsets[0], block.offsets[0]))
        if block.topic in self._lost:
            self._lost.remove(block.topic)
            extent.first = LOST
        return extent.add(block)

    def lose(self, topic: str, *, everything: bool) -> None:
        """Some of a topic's records will never be read: those just before the next, or all so far."""
        if not everything:
            self._lost.add(topic)
            return
        for day in self.values():
            if topic in day.extents:
                day.extents[topic] = Extent(LOST, LOST)

    def has_input(self, source: str) -> bool:
        return any(day.extents for key, day in self.items() if key[0] == source)

    def unmended(self) -> list[DayKey]:
        return [key for key, day in self.items() if day.unmended]

    def save(self) -> list[tuple[str, int, dict[str, Any]]]:
        return [(*key, asdict(day)) for key, day in self.items()]
