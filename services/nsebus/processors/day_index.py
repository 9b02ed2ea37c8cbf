"""Where each source's trade dates lie in a shard's topics, so that any of them can be read again."""

from dataclasses import dataclass, field
from typing import Any, Self

from nsebus.codec._compact import follow, has_any
from nsebus.processors.inputs import Block

DayKey = tuple[str, int]
"""A source and a trade date."""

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
        rows, self.first, self.last = block.rows, min(self.first, block.offsets[0]), block.offsets[-1]
        if has_late := has_any(rows, "late"):
            rows = [row for row in rows if not row.late]
            if self.disorder is None:
                self.disorder = block.offsets[0]
        self.sequence, has_restarted = follow(rows, "sequence", self.sequence)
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

    def is_outdated_by(self, clock: list[int]) -> bool:
        """Whether its records would be different under this first stamp and time."""
        matters = slice(0 if self.rests_on_first_stamp else 1, None)
        return bool(self.clock) and not self.was_mock and clock[matters] != self.clock[matters]

    def add(self, block: Block) -> bool:
        """Gives whether any row is late."""
        if block.topic not in self.extents:
            self.extents[block.topic] = Extent(block.offsets[0], block.offsets[0])
        return self.extents[block.topic].add(block)
