"""The spool: entries in order, of which only an acknowledged prefix is ever dropped."""

import fcntl
import os
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nsebus.base.errors import SetupError
from nsebus.receiver.spool.segment import START, SUFFIX, Entry, Segment

SEGMENT_BYTES = 8 << 20


class SpoolPosition(NamedTuple):
    segment: int
    offset: int


class Spool:
    """One thread appends, another reads and acknowledges."""

    def __init__(self, folder: Path, segment_bytes: int = SEGMENT_BYTES) -> None:
        self.folder = folder
        self.appended = threading.Event()
        self.refusal: str | None = None
        """Why the disk takes no writes, for as long as it does not."""
        self.losses = 0
        """How many torn, damaged or missing parts have been found since it was opened."""
        self._skipped: set[tuple[SpoolPosition, SpoolPosition]] = set()
        self._segment_bytes = segment_bytes
        self._mutex = threading.Lock()
        self._claim = _claim(folder)
        try:
            paths = [path for path in folder.glob(f"*{SUFFIX}") if path.stem.isdecimal()]
            self._segments = {segment.number: segment for segment in map(Segment.found, sorted(paths))}
        except (OSError, SetupError):
            os.close(self._claim)
            raise
        self._found = {number: segment.acknowledged for number, segment in self._segments.items()}
        self._unwritten: deque[Segment] = deque()
        self._sync_from = 0
        # An earlier run's last segment may end torn, so it is never added to.
        self._last = self._start_segment(max(self._segments, default=0) + 1)
        self._drop_acknowledged()

    @property
    def depth(self) -> int:
        """Bytes that Kafka has not acknowledged."""
        with self._mutex:
            return sum(segment.size - segment.acknowledged for segment in self._segments.values())

    @property
    def held(self) -> int:
        """Bytes that wait in memory for the disk."""
        with self._mutex:
            return sum(len(segment.unwritten) for segment in self._unwritten if segment.size > START)

    @property
    def start(self) -> SpoolPosition:
        """Where what is not acknowledged begins."""
        with self._mutex:
            first = next(iter(self._segments.values()))
            return SpoolPosition(first.number, first.acknowledged)

    def append(self, entry: Entry) -> SpoolPosition:
        """Gives the position at which it starts."""
        with self._mutex:
            if self._last.size >= self._segment_bytes:
                self._roll()
            position = SpoolPosition(self._last.number, self._last.size)
            self._last.append(entry)
            if self._last not in self._unwritten:
                self._unwritten.append(self._last)
            self._write()
        self.appended.set()
        return position

    def read(self, position: SpoolPosition) -> tuple[Entry, SpoolPosition] | None:
        """The first entry from `position` on, and the position after it."""
        with self._mutex:
            for number in range(position.segment, self._last.number + 1):
                segment = self._segments.get(number)
                if segment:
                    offset = position.offset if number == position.segment else segment.acknowledged
                    if offset < segment.size:
                        entry, end = segment.read(offset)
                        span = SpoolPosition(number, offset), SpoolPosition(number, end)
                        if not entry.frames and span not in self._skipped:
                            self._skipped.add(span)
                            self.losses += 1
                        return entry, span[1]
            return None

    def has_kept(self, position: SpoolPosition) -> bool:
        """Whether an entry of an earlier run is known to be in Kafka, or is still whole here.

        This also finds a cut that falls between two entries, which no checksum shows.
        """
        with self._mutex:
            if position.segment not in self._found:  # deleted, and most likely because Kafka had all of it
                return False
            if position.offset < self._found[position.segment]:
                return True
            segment = self._segments.get(position.segment)
            is_whole = segment is not None and segment.holds(position.offset)
            if segment:
                segment.close()
            self.losses += not is_whole
            return is_whole

    def was_skipped(self, position: SpoolPosition) -> bool:
        """Whether `read` has passed over this position as damage."""
        with self._mutex:
            return any(start <= position < end for start, end in self._skipped)

    def acknowledge(self, position: SpoolPosition) -> None:
        """Kafka has everything before `position`."""
        with self._mutex:
            for number, segment in self._segments.items():
                if number > position.segment:
                    break
                offset = position.offset if number == position.segment else segment.size
                if offset > segment.acknowledged:
                    segment.acknowledge(offset)
            if self.refusal and START < self._last.size == self._last.acknowledged:
                self._roll()  # the room that it takes may be all that the disk lacks
            self._drop_acknowledged()

    def sync(self) -> bool:
        """Whether everything appended so far would now survive a loss of power."""
        with self._mutex:
            self._write()
            if self.refusal:
                return False
            last = self._last.number
            waiting = [segment for segment in self._segments.values() if segment.number >= self._sync_from]
            paths = [segment.path for segment in waiting if segment.acknowledged < segment.size]
        try:
            for path in [*paths, self.folder] if paths else []:
                _fsync(path)
        except OSError:
            return False
        self._sync_from = last
        return True

    def close(self) -> None:
        self.sync()
        with self._mutex:
            for segment in self._segments.values():
                segment.close()
                if segment.acknowledged == segment.size:
                    segment.delete()
            os.close(self._claim)

    def _start_segment(self, number: int) -> Segment:
        segment = self._segments[number] = Segment.new(self.folder, number)
        self._unwritten.append(segment)
        return segment

    def _roll(self) -> None:
        self._last.close()
        self._last = self._start_segment(self._last.number + 1)

    def _write(self) -> None:
        try:
            while self._unwritten:
                self._unwritten[0].write()
                self._unwritten.popleft()
            self.refusal = None
        except OSError as error:
            self.refusal = error.strerror or str(error)

    def _drop_acknowledged(self) -> None:
        while (first := next(iter(self._segments.values()))) is not self._last:
            if first.acknowledged < first.size:
                break
            del self._segments[first.number]
            if first in self._unwritten:
                self._unwritten.remove(first)
            first.delete()


def _claim(folder: Path) -> int:
    """The lock is on the folder itself, which needs no room on the disk, and it ends with the process."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise SetupError(
            f"another receiver is using {folder}; stop it, or give this one its own spool.folder"
        ) from None
    return descriptor


def _fsync(path: Path) -> None:
    with suppress(FileNotFoundError):  # acknowledged meanwhile
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
