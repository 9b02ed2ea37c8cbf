"""Each shard's place in each source's raw topic, committed with the records that it stands for."""

import json
import struct
import zlib
from collections.abc import Collection, Iterable
from functools import cache
from typing import NamedTuple

from nsebus.base.errors import DataError, Reason, SetupError
from nsebus.bus.catalogue import CHECKPOINTS, RAW
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import topic_ids
from nsebus.bus.saved_state import last_values
from nsebus.bus.schema_files import bundled

VERSION = 2
_HEAD = struct.Struct(">BqI")
"""Every version starts with this and a zlib stream, which tells a newer checkpoint from junk."""
_LARGEST_BYTES = 256 << 20
GENERATION_STRIDE = 10**12
"""What each remaking of a raw topic adds to `raw_offset`, so that a source's `raw_offset` never falls."""


class Position(NamedTuple):
    """A place in a raw topic at which a transaction can end."""

    offset: int = 0
    """Of the first raw record that is not wholly done."""
    slices: int = 0
    """Slices already done of the file that this record completes, or of the repair that it asks for."""


class Checkpoint(NamedTuple):
    """How far one shard has published one source."""

    position: Position
    state: bytes
    """The decoder's state, in JSON, as it was before the record at the position. Empty if it was lost."""
    topic_id: str = ""
    """Kafka's id of the raw topic, which changes when it is deleted and made again. Version 1 had none."""
    generation: int = 0
    """How many times that has happened."""
    skipped_to: int = 0
    """A person has accepted the loss of what cannot be read before this offset."""
    waiting: str | None = None
    """Why the source cannot go on, and the remedy."""
    newest_schema: int = 0
    """The highest schema id of the release that wrote it."""

    def pack(self) -> bytes:
        facts = dict(zip(self._fields[2:], self[2:], strict=True)) | {"newest_schema": _newest_schema()}
        body = b"\n".join((json.dumps(facts).encode(), self.state))
        return _HEAD.pack(VERSION, *self.position) + zlib.compress(body, 1)

    @classmethod
    def unpack(cls, value: bytes) -> "Checkpoint":
        try:
            version, offset, slices = _HEAD.unpack_from(value)
            stream = zlib.decompressobj()
            body = stream.decompress(value[_HEAD.size :], _LARGEST_BYTES)
            if stream.eof and version > VERSION:
                raise SetupError(f"a checkpoint is in format {version}; upgrade nsebus to go on from it")
            if stream.eof and version:
                facts, state = (b"{}", body) if version == 1 else body.split(b"\n", 1)
                return cls(Position(offset, slices), state, **json.loads(facts))
        except (struct.error, zlib.error, ValueError, TypeError):
            pass
        raise DataError(Reason.BAD_FRAME, "it is no checkpoint")

    @property
    def raw_offset_base(self) -> int:
        """What the decoder adds to Kafka's offsets."""
        return self.generation * GENERATION_STRIDE

    def offset_in(self, topic_id: str) -> int:
        """How far it has come in the raw topic that has this id."""
        return self.position.offset if self.topic_id in ("", topic_id) else 0


Saved = dict[int, Checkpoint | None]
"""One key's checkpoints by shard. None says that only a stray record is left in its place."""


def read_checkpoints(
    bus: Bus, keys: Collection[str], shards: Iterable[int] | None = None
) -> dict[str, Saved]:
    """The newest under each key, which is a source's name."""
    topic = bus.topic(CHECKPOINTS.name)
    partitions = [(topic, shard) for shard in (range(bus.settings.partitions) if shards is None else shards)]
    found: dict[str, Saved] = {key: {} for key in keys}
    for ((_, shard), key), checkpoint in last_values(bus, partitions, keys, Checkpoint.unpack).items():
        found[key][shard] = checkpoint
    return found


class Decoded(NamedTuple):
    """How far the decoders are with one source."""

    offset: int
    """The raw offset that every shard has reached."""
    waiting: str | None


def decoded(bus: Bus, saved: Saved, topic_id: str) -> Decoded:
    own = [saved.get(shard) for shard in range(bus.settings.partitions)]
    return Decoded(
        min(each.offset_in(topic_id) if each else 0 for each in own),
        next((each.waiting for each in own if each and each.waiting), None),
    )


def read_decoded(bus: Bus, source: str) -> Decoded:
    topic_id = topic_ids(bus, [RAW + source]).get(RAW + source, "")
    return decoded(bus, read_checkpoints(bus, [source])[source], topic_id)


def is_from_newer_release(bus: Bus, schema_id: int) -> bool:
    """Whether a decoder that knows this schema id, which this release does not, has been at work."""
    saved = read_checkpoints(bus, bus.sources()).values()
    announced = max((each.newest_schema for own in saved for each in own.values() if each), default=0)
    return _newest_schema() < schema_id <= announced


@cache
def _newest_schema() -> int:
    return max(file.id for versions in bundled().values() for file in versions)
