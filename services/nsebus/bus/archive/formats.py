"""What the archive stores beside the records. One version covers all of it, and the layout."""

import json
from typing import NamedTuple, Self

from pydantic import BaseModel

from nsebus.base.clock import to_date
from nsebus.base.errors import SetupError

VERSION = 1


class SourceDay(NamedTuple):
    source: str
    trade_date: int
    """In days since 1970."""

    def __str__(self) -> str:
        return f"{self.source} on {to_date(self.trade_date)}"


class Stored(BaseModel):
    version: int = VERSION

    @classmethod
    def unpack(cls, data: bytes, place: str, remedy: str) -> Self:
        try:
            fields = json.loads(data)
            if fields["version"] > VERSION:
                raise SetupError(f"{place} is in archive format {fields['version']}; upgrade nsebus")
            return cls.model_validate(fields)
        except (ValueError, KeyError, TypeError):
            raise SetupError(f"{place} is damaged, or nsebus did not write it; {remedy}") from None

    def pack(self) -> bytes:
        return self.model_dump_json().encode()


class Label(Stored):
    """Says whose archive a location holds."""

    prefix: str


class Offsets(Stored):
    """A place in each partition of a topic."""

    topic_id: str = ""
    """Kafka's id of the topic. In a topic that was deleted and made again, the offsets mean nothing."""
    offsets: dict[int, int] = {}

    def offsets_in(self, topic_id: str) -> dict[int, int]:
        return self.offsets if topic_id == self.topic_id else {}


class Footer(Offsets):
    """In a day's file, which has all of the day's records from before the offsets."""

    retraction: int = -1
    """The `raw_offset` of the day's last retraction when the file was written."""


class Checkpoint(Offsets):
    """Of a topic. Every record before the offsets is in some day's file."""

    days: list[SourceDay] = []
    """Those that have a file, so that one that goes missing is noticed."""
