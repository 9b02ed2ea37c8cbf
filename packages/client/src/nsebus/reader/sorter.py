"""An external sort: any number of entries in order, with only a bounded number of them in memory."""

import heapq
import marshal
import tempfile
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable
from itertools import chain, count
from operator import itemgetter
from typing import IO, NamedTuple

from nsebus.base.errors import SetupError

Entry = bytes
"""They sort fastest, and cost the least to put on disk and to collect."""
PLACE = slice(96, 106)
"""Where an entry has two bytes that stand for its partition, and then its offset. No two have one place."""
_place_of = itemgetter(PLACE)


class _Block(NamedTuple):
    """A sorted stretch of entries on disk."""

    first: Entry
    number: int
    file: IO[bytes]
    start: int
    size: int
    lowest_places: bytes


class Sorter:
    """Entries may be added at any time. `take` gives the lowest of those that it has."""

    def __init__(self, run_length: int = 50_000, block_length: int = 1000) -> None:
        self._run_length = run_length
        self._block_length = block_length
        self._added: list[Entry] = []
        self._sorted: list[Entry] = []
        self._taken = 0
        self._blocks: list[_Block] = []  # a heap
        self._numbers = count()
        self._file: IO[bytes] | None = None
        self._blocks_in: Counter[IO[bytes]] = Counter()

    def __bool__(self) -> bool:
        return bool(self._added or self._blocks) or self._taken < len(self._sorted)

    def add(self, entries: Iterable[Entry]) -> None:
        self._added += entries
        if len(self._added) >= self._run_length:
            self._spill()

    def take(self, most: int, up_to: Entry | None = None) -> list[Entry]:
        """In order, and none above `up_to`. It is empty only if there is no such entry."""
        if self._added or not self._known(self._taken + 1):
            self._merge()
        stop = self._known(self._taken + most)
        if up_to is not None:
            stop = bisect_right(self._sorted, up_to, self._taken, self._taken + stop) - self._taken
        self._taken += stop
        return self._sorted[self._taken - stop : self._taken]

    def lowest_places(self) -> list[bytes]:
        """For each partition, the first of its entries that have not been taken."""
        in_memory = map(_place_of, chain(self._added, self._sorted[self._taken :]))
        return _lowest(chain(in_memory, *(marshal.loads(block.lowest_places) for block in self._blocks)))

    def clear(self) -> None:
        for file in self._blocks_in:
            file.close()
        self._added = []
        self._sorted = []
        self._taken = 0
        self._blocks = []
        self._file = None
        self._blocks_in = Counter()

    def _known(self, stop: int) -> int:
        """How many entries before `stop` can be taken, as nothing on disk comes before them."""
        stop = min(stop, len(self._sorted))
        if self._blocks:
            stop = bisect_left(self._sorted, self._blocks[0].first, self._taken, stop)
        return stop - self._taken

    def _merge(self) -> None:
        if self._blocks and len(self._added) > self._block_length:  # or they would stay until their turn
            self._spill()
        left = self._sorted[self._taken :]
        merged = left + self._added
        self._added = []
        if self._blocks and (not merged or min(merged) > self._blocks[0].first):
            # Reading as much again as is left over keeps the cost of sorting in step with what is given.
            goal = len(merged) + max(1, min(len(left), self._run_length))
            while self._blocks and len(merged) < goal:
                merged += self._read(heapq.heappop(self._blocks))
        elif len(merged) > 4 * self._run_length:  # they are added faster than they are taken
            merged.sort()
            merged, self._added = merged[: self._run_length], merged[self._run_length :]
            self._spill()
        merged.sort()
        self._sorted = merged
        self._taken = 0

    def _spill(self) -> None:
        self._added.sort()
        try:
            file = self._file = self._file or tempfile.TemporaryFile(prefix="nsebus-")  # noqa: SIM115
            while self._added:
                entries = self._added[-self._block_length :]
                data = marshal.dumps(entries, 2)  # later versions look for shared objects, which is slower
                start = file.seek(0, 2)
                file.write(data)
                file.flush()
                lowest = marshal.dumps(_lowest(map(_place_of, entries)))
                block = _Block(entries[0][: PLACE.stop], next(self._numbers), file, start, len(data), lowest)
                heapq.heappush(self._blocks, block)
                self._blocks_in[file] += 1
                del self._added[-self._block_length :]
        except OSError as error:
            raise SetupError(
                f"cannot sort on disk ({error.strerror}); make room, set TMPDIR, or select fewer records"
            ) from None

    def _read(self, block: _Block) -> list[Entry]:
        self._file = None  # later blocks go to a new file, so that this one empties and can be closed
        block.file.seek(block.start)
        entries: list[Entry] = marshal.loads(block.file.read(block.size))
        self._blocks_in[block.file] -= 1
        if not self._blocks_in[block.file]:
            del self._blocks_in[block.file]
            block.file.close()
        return entries


def _lowest(places: Iterable[bytes]) -> list[bytes]:
    in_order = sorted(places)
    lowest = []
    at = 0
    while at < len(in_order):
        lowest.append(in_order[at])
        at = bisect_left(in_order, in_order[at][:2] + b"\xff", at)
    return lowest
