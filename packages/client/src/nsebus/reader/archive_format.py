"""What the archive stores beside the records, and where. One version covers all of it."""

import hashlib
import json
import zlib
from typing import IO, Literal, Self

from pydantic import BaseModel

from nsebus.base.clock import to_date
from nsebus.base.errors import SetupError
from nsebus.base.settings import Feed
from nsebus.bus.catalogue import RAW
from nsebus.bus.day_index import OffsetSpan, SourceDay
from nsebus.bus.notices import DEAD_LETTER

VERSION = 2
FOOTER_KEY = b"nsebus"
OWN_FOLDER = "_nsebus"
"""Spark and pyarrow pass over a name that starts with an underscore."""
PRIVATE_FOLDER = "_private"
"""For the topics that hold NSE's bytes, and so PANs."""
CATALOGUE_FOLDER = f"{OWN_FOLDER}/days"
LABEL = f"{OWN_FOLDER}/archive.json"
STANDING = SourceDay("standing", 0)
"""In place of a day: what stood in a table, such as `latest`, at the last run."""

_BLOCKS = 64
_SMALLEST_BLOCK = 64 << 10


def folder_of(topic: str) -> str:
    return f"{PRIVATE_FOLDER}/{topic}" if topic.startswith(RAW) or topic == DEAD_LETTER.name else topic


def file_of(topic: str, day: SourceDay) -> str:
    if day == STANDING:
        return f"{OWN_FOLDER}/standing/{topic}.parquet"
    return f"{folder_of(topic)}/trade_date={to_date(day.trade_date)}/{day.source}.parquet"


def record_of(day: SourceDay) -> str:
    return f"{CATALOGUE_FOLDER}/{to_date(day.trade_date)}.{day.source}.json"


def state_of(day: SourceDay) -> str:
    """Where the decoder's memory of the day is kept."""
    return f"{PRIVATE_FOLDER}/decoder/{to_date(day.trade_date)}.{day.source}.json"


def survey_of(topic: str) -> str:
    return f"{OWN_FOLDER}/{topic}.json"


class Stored(BaseModel):
    version: int = VERSION

    @classmethod
    def unpack(cls, data: bytes, place: str) -> Self:
        try:
            fields = json.loads(data)
            if fields["version"] > VERSION:
                raise SetupError(f"{place} is in archive format {fields['version']}; upgrade nsebus")
            return cls.model_validate(fields)
        except (ValueError, KeyError, TypeError):
            raise SetupError(
                f"{place} is damaged, or nsebus did not write it; put back a copy or delete it, "
                "and run nsebus archive"
            ) from None

    def pack(self) -> bytes:
        return json.dumps(self.model_dump(mode="json", exclude_defaults=True) | {"version": VERSION}).encode()


class Label(Stored):
    """Says whose archive a location holds."""

    prefix: str


class Surveyed(Stored):
    """Of a topic. The catalogue accounts for every record before these offsets that the day index lacks."""

    topic_id: str = ""
    offsets: dict[int, int] = {}
    days: list[SourceDay] = []
    """In version 1, those that had a file."""


class Footer(Stored):
    """In a file, which has its day's records from before the offsets. A lost catalogue is made from these."""

    topic_id: str = ""
    offsets: dict[int, int] = {}
    retraction: int = -1


class DecoderMemory(Stored):
    """Which of a day's messages have been seen, so that a restored day that is loaded again is a repeat."""

    feed: Feed | None = None
    state: str
    raw_offset: int = 0
    """Of its last raw record."""


class Digest(BaseModel):
    """Of a file. Blocks have sums of their own, so that a reader of one instrument checks only its part."""

    size: int
    sha256: str
    block_size: int
    crc32s: list[int]

    @classmethod
    def of(cls, file: IO[bytes], size: int) -> Self:
        block_size = max(_SMALLEST_BLOCK, -(-size // _BLOCKS))
        whole = hashlib.sha256()
        sums = []
        for block in iter(lambda: file.read(block_size), b""):
            whole.update(block)
            sums.append(zlib.crc32(block))
        return cls(size=size, sha256=whole.hexdigest(), block_size=block_size, crc32s=sums)


class FileRecord(BaseModel):
    """What the archive has of one topic on a source's trade date."""

    rows: int = 0
    """With none there is no file."""
    digest: Digest | None = None
    """None until `nsebus archive` has catalogued the file."""
    held: list[OffsetSpan] = []
    """The file has the day's records up to the end of each."""
    missing: list[OffsetSpan] = []
    """Where the day had records that the file lacks."""
    why_missing: Literal["unfinished", "pruned"] | None = None
    remade: list[OffsetSpan] = []
    load: str = ""
    """These two are as the day index had them."""
    retraction: tuple[str, int] = ("", -1)
    """The id of the retractions topic, and the `raw_offset` of the day's last one."""
    received: tuple[int, int] | None = None
    """The least and the greatest `ts_recv`."""
    former: "FileRecord | None" = None
    """Set while the file is being replaced, so that a run may be killed at any moment."""

    @classmethod
    def from_footer(cls, footer: Footer, rows: int) -> Self:
        held = [OffsetSpan(footer.topic_id, number, 0, end) for number, end in footer.offsets.items() if end]
        return cls(rows=rows, held=held, retraction=("", footer.retraction))


class DayRecord(Stored):
    """The catalogue's page for a source's trade date."""

    feed: Feed | None = None
    topics: dict[str, FileRecord] = {}
