"""A raw record: bytes exactly as received, under one header that says when, where and what."""

import hashlib
import json
import re
import uuid
import zlib
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from enum import StrEnum
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic import BaseModel

from nsebus.base.errors import DataError, Reason, SetupError
from nsebus.base.settings import Feed
from nsebus.base.settings.source import FEEDS

HEADER = "nsebus"
"""One Kafka header, in JSON, since each header costs as much to produce as the record itself."""
VERSION = 1
CHUNK_BYTES = 512 << 10
_LARGEST_STATE = 256 << 20
_LATEST_MICROS = 10**17
_LONGEST_INTERVAL = 86_400
_INGEST_ORIGIN = re.compile(r"(ingest-[0-9a-f]{8})(\.[0-9]+)?")


class Chunk(NamedTuple):
    """A piece of a file. Two senders may interleave, and one may die half-way."""

    name: str
    digest: str
    position: int
    """Counted from 0."""
    total: int


class Action(StrEnum):
    """What a marker asks the decoders to do with its trade date.

    A marker is a raw record with no data. Its place in the topic gives every decoder the same moment to act.
    """

    RETRACT = "retract"
    """Withdraw the day as loaded so far."""
    REPAIR = "repair"
    """Decode the day's dead letters again."""
    REPUBLISH = "republish"
    """Withdraw the day's decoded records, and decode its raw records afresh.

    Its data may give an offset, from which the raw topic has a copy of the whole day.
    """
    COPY = "copy"
    """No marker, but a record of such a copy. It is decoded only for the marker that follows it."""
    RESTORE = "restore"
    """Remember a day that the archive has. Its data is a packed `RestoredDay`."""


class Receipt(NamedTuple):
    """A raw record's header."""

    feed: Feed
    trade_date: date
    ts_recv: int
    origin: str
    """Which receiver or `ingest` took it."""
    chunk: Chunk | None = None
    action: Action | None = None
    """Set on a marker."""
    file_interval: int | None = None
    """Seconds between files, where a file's folder gives that."""

    def pack(self) -> bytes:
        fields: dict[str, Any] = {
            "version": VERSION,
            "feed": self.feed,
            "trade_date": self.trade_date.isoformat(),
            "ts_recv": self.ts_recv,
            "origin": self.origin,
        }
        if self.chunk:
            fields["file"] = dict(zip(("name", "digest", "index", "count"), self.chunk, strict=True))
        if self.action:
            fields["action"] = self.action
        if self.file_interval:
            fields["file_interval"] = self.file_interval
        return json.dumps(fields, separators=(",", ":")).encode()


class Raw(NamedTuple):
    receipt: Receipt
    data: bytes
    offset: int = -1


class RestoredDay(BaseModel):
    """What a `restore` marker says of its trade date."""

    state: str | None = None
    """What the decoder remembered of it."""
    topics: list[str] = []
    """Those whose records are left in the archive."""
    includes: str | None = None
    """Set instead if its raw records have just been loaded again: the name of their first load."""
    generation: int = 0
    """Above that of every archived `raw_offset`, so that a source's does not fall."""

    def pack(self) -> bytes:
        return zlib.compress(self.model_dump_json().encode())

    @classmethod
    def unpack(cls, data: bytes) -> "RestoredDay":
        """One that cannot be read says nothing."""
        with suppress(zlib.error, ValueError):
            return cls.model_validate_json(zlib.decompressobj().decompress(data, _LARGEST_STATE))
        return cls()


def new_ingest_origin() -> str:
    """Names one run of `ingest`. It adds `.NUMBER` for each further capture of one day."""
    return f"ingest-{uuid.uuid4().hex[:8]}"


@lru_cache(maxsize=16)
def ingest_of(origin: str) -> str | None:
    """The run of `ingest` that this origin stands for; None for a receiver."""
    found = _INGEST_ORIGIN.fullmatch(origin)
    return found[1] if found else None


@lru_cache(maxsize=16)  # the frames of one read share a header
def unpack_receipt(header: bytes) -> Receipt:
    try:
        fields = json.loads(header)
        if fields["version"] > VERSION:
            raise SetupError(f"a raw record is in format {fields['version']}; upgrade nsebus to read it")
        chunk = None
        file = fields.get("file")
        if file:
            chunk = Chunk(str(file["name"]), str(file["digest"]), int(file["index"]), int(file["count"]))
        day = date.fromisoformat(fields["trade_date"])
        ts_recv = int(fields["ts_recv"])
        in_range = 0 <= ts_recv < _LATEST_MICROS and (chunk is None or 0 <= chunk.position < chunk.total)
        interval = int(fields.get("file_interval") or 0)
        if fields["feed"] in FEEDS and in_range and 0 <= interval <= _LONGEST_INTERVAL:
            action = Action(fields["action"]) if "action" in fields else None
            return Receipt(
                fields["feed"], day, ts_recv, str(fields["origin"]), chunk, action, interval or None
            )
    except (ValueError, KeyError, TypeError, OverflowError):
        pass
    raise DataError(
        Reason.BAD_FRAME, f"a raw record has no valid {HEADER} header; publish with nsebus ingest"
    )


def raw_of(message: Any) -> Raw:
    """From a confluent-kafka message."""
    header = dict(message.headers() or ()).get(HEADER) or b""
    return Raw(unpack_receipt(header), message.value() or b"", message.offset())


def file_records(receipt: Receipt, name: str, content: bytes) -> Iterator[Raw]:
    """A file in chunks. An empty file is one empty chunk, since its number still counts."""
    digest = hashlib.sha256(content).hexdigest()
    starts = range(0, len(content) or 1, CHUNK_BYTES)
    for position, start in enumerate(starts):
        chunk = Chunk(name, digest, position, len(starts))
        yield Raw(receipt._replace(chunk=chunk), content[start : start + CHUNK_BYTES])
