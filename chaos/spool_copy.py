"""Copies a spool as it grows: the evidence of what was spooled must not come from Kafka."""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from chaos.checker import Frame
from nsebus.bus.raw import unpack_receipt
from nsebus.receiver.spool.segment import HEAD, START, SUFFIX, Segment, unpack_entry

_LOOK_SECONDS = 0.05


class SpoolCopy:
    """A copy of all that was ever written to one spool.

    It keeps each file open, and so can read it to the end after the receiver has deleted it.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._copies: list[bytearray] = []
        self._open: dict[int, tuple[BinaryIO, bytearray]] = {}
        self._mutex = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def segments(self) -> list[Path]:
        return sorted(self._folder.glob(f"*{SUFFIX}"))

    def frames(self) -> list[Frame]:
        self._look()
        return [frame for copy in self._copies for frame in _frames(bytes(copy))]

    def holds(self, wanted: Iterable[bytes]) -> bool:
        return all(any(data in copy for copy in self._copies) for data in wanted)

    def is_drained(self) -> bool:
        """Whether the receiver holds that Kafka has it all."""
        with suppress(FileNotFoundError):
            return all(each.acknowledged == each.size for each in map(Segment.found, self.segments()))
        return False

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        for file, _ in self._open.values():
            file.close()

    def _watch(self) -> None:
        while not self._closing.wait(_LOOK_SECONDS):
            self._look()

    def _look(self) -> None:
        with self._mutex:
            for path in self.segments():
                with suppress(FileNotFoundError):
                    self._follow(path.open("rb", buffering=0))
            for inode, (file, copy) in list(self._open.items()):
                is_deleted = os.fstat(file.fileno()).st_nlink == 0
                copy += file.read()
                if is_deleted:  # its room is freed only once it is closed
                    file.close()
                    del self._open[inode]

    def _follow(self, file: BinaryIO) -> None:
        inode = os.fstat(file.fileno()).st_ino  # a name comes again after a clean stop
        if inode in self._open:
            file.close()
        else:
            self._copies.append(bytearray())
            self._open[inode] = file, self._copies[-1]


def _frames(segment: bytes) -> Iterator[Frame]:
    """Up to a torn tail, if there is one."""
    offset = START
    while (body := offset + HEAD.size) <= len(segment):
        end = body + HEAD.unpack_from(segment, offset)[1]
        entry = unpack_entry(segment[offset:body], segment[body:end], offset)
        if entry is None:
            return
        receipt = unpack_receipt(entry.receipt)
        yield from (Frame(receipt.origin, receipt.ts_recv, data) for data in entry.frames)
        offset = end
