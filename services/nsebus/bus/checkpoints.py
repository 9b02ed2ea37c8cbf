"""Each shard's place in each source's raw topic, committed with the records that it stands for."""

import struct
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from nsebus.base.errors import SetupError
from nsebus.bus.catalogue import CHECKPOINTS
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import kept_ranges, read_ranges

VERSION = 1
_HEAD = struct.Struct(">BqI")


class Position(NamedTuple):
    offset: int = 0
    """Of the first raw record that is not wholly done."""
    slices: int = 0
    """Slices already done of the file that this record completes."""


class Checkpoint(NamedTuple):
    position: Position
    state: bytes
    """The decoder's state, in JSON, as it was before the record at the position."""

    def pack(self) -> bytes:
        return _HEAD.pack(VERSION, *self.position) + zlib.compress(self.state, 1)

    @classmethod
    def unpack(cls, value: bytes) -> "Checkpoint":
        if value[0] > VERSION:
            raise SetupError(f"a checkpoint is in format {value[0]}; upgrade nsebus to go on from it")
        _, offset, slices = _HEAD.unpack_from(value)
        return cls(Position(offset, slices), zlib.decompress(value[_HEAD.size :]))


class CheckpointReader:
    def __init__(self, bus: Bus, shards: Iterable[int] | None = None) -> None:
        self._bus = bus
        self._shards = list(range(bus.settings.partitions) if shards is None else shards)
        self._read_to = dict.fromkeys(self._shards, 0)
        self._values: dict[tuple[str, int], bytes] = {}

    def read(self) -> dict[str, dict[int, Checkpoint]]:
        """The newest, by source and shard. A second call reads only what is new."""
        topic = self._bus.topic(CHECKPOINTS.name)
        kept = kept_ranges(self._bus, [(topic, shard) for shard in self._shards])
        unread = {at: range(max(span.start, self._read_to[at[1]]), span.stop) for at, span in kept.items()}
        for message in read_ranges(self._bus, unread):
            self._values[(message.key() or b"").decode(), message.partition() or 0] = message.value() or b""
        self._read_to = {shard: span.stop for (_, shard), span in kept.items()}
        found: dict[str, dict[int, Checkpoint]] = {}
        for (source, shard), value in self._values.items():
            if value:
                found.setdefault(source, {})[shard] = Checkpoint.unpack(value)
        return found

    def positions(self) -> dict[str, int]:
        """For each source, the raw offset that every shard has reached."""
        return {
            source: min(saved[shard].position.offset if shard in saved else 0 for shard in self._shards)
            for source, saved in self.read().items()
        }
