"""A small summary of the content of a numbered run, against which a second copy can be checked."""

from dataclasses import dataclass, field
from itertools import zip_longest

MOST_BLOCKS = 128
MASK = (1 << 20) - 1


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
            self.size, self.sums = 2 * self.size, [(one + other) & MASK for one, other in pairs]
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
