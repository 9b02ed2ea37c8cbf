"""An announcement's attached file: its chunks in Kafka, and its copy in the archive.

A chunk's key is `VERSION|SOURCE|DATE|SHA256|POSITION|COUNT`. A file is known by its digest, so no damaged
copy is ever given.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

from confluent_kafka import Message

from nsebus.base.errors import SetupError
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import CHUNK_BYTES
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.bus.status import ATTACHMENT_CHUNKS
from nsebus.bus.strays import pass_over_message
from nsebus.reader.archive_format import OWN_FOLDER

VERSION = 1
FOLDER = f"{OWN_FOLDER}/attachments"


class AttachedFile(NamedTuple):
    source: str
    trade_date: date
    content: bytes


def archive_path(trade_date: date, sha256: str) -> str:
    return f"{FOLDER}/{trade_date}/{sha256}"


def chunks_of(file: AttachedFile) -> Iterator[tuple[str, bytes]]:
    """Keys and values."""
    sha256 = hashlib.sha256(file.content).hexdigest()
    starts = range(0, len(file.content) or 1, CHUNK_BYTES)
    for position, start in enumerate(starts):
        key = f"{VERSION}|{file.source}|{file.trade_date}|{sha256}|{position}|{len(starts)}"
        yield key, file.content[start : start + CHUNK_BYTES]


class ChunkJoiner:
    """Puts files together, though two receivers' chunks may be mixed."""

    def __init__(self) -> None:
        self.unfinished: defaultdict[tuple[str, date, str], dict[int, Message]] = defaultdict(dict)

    def add(self, message: Message) -> AttachedFile | None:
        """The file, if this chunk completes it."""
        try:
            version, source, day, sha256, position, count = (message.key() or b"").decode().split("|")
            if int(version) > VERSION:
                raise SetupError(f"an attachment is in format {version}; upgrade nsebus")
            file = source, date.fromisoformat(day), sha256
            self.unfinished[file][int(position)] = message
            if len(self.unfinished[file]) < int(count):
                return None
        except ValueError:
            pass_over_message(message, "it is no chunk of an attachment")
            return None
        chunks = self.unfinished.pop(file)
        content = b"".join(chunks[at].value() or b"" for at in sorted(chunks))
        if hashlib.sha256(content).hexdigest() != sha256:
            pass_over_message(message, "its attachment does not match its digest")
            return None
        return AttachedFile(source, file[1], content)


def read_chunks(bus: Bus, start: int) -> Iterator[Message]:
    """Those that Kafka keeps, from this offset on."""
    partition = bus.topic(ATTACHMENT_CHUNKS.name), 0
    kept = kept_ranges(bus, [partition])[partition]
    return read_ranges(bus, {partition: range(max(start, kept.start), kept.stop)})


def read_from_kafka(bus: Bus, offset: int, sha256: str) -> bytes | None:
    """The file whose first chunk is at this offset, unless it has expired."""
    joiner = ChunkJoiner()
    for count, message in enumerate(read_chunks(bus, offset)):
        if sha256.encode() in (message.key() or b""):
            file = joiner.add(message)
            if file:
                return file.content
        elif not count:
            break
    return None
