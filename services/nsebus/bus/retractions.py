"""Which records have been withdrawn by `nsebus retract`."""

from dataclasses import dataclass, field
from typing import Any

from nsebus.base.errors import DataError
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import RETRACTIONS
from nsebus.bus.reading import read_topic
from nsebus.bus.schema_ids import UnknownSchemaError
from nsebus.bus.strays import pass_over_message
from nsebus.codec.avro import schema_id_of
from nsebus.codec.rows import RowReader


@dataclass
class Retractions:
    """The last withdrawn raw offset of each source's trade date. Dates are in days since 1970."""

    last: dict[tuple[str, int], int] = field(default_factory=dict)

    def add(self, source: str, trade_date: int, raw_offset: int) -> None:
        self.last[source, trade_date] = max(raw_offset, self.last.get((source, trade_date), -1))

    def covers(self, source: str, trade_date: int, raw_offset: int) -> bool:
        return raw_offset <= self.last.get((source, trade_date), -1)


def read_retractions(bus: Bus, prefix: str | None = None, *, raw: bool = False) -> Retractions:
    """All so far, under the bus's prefix or another. A prefix that an older release made has none.

    With `raw`, only those that withdraw raw records too: a day that was decoded afresh keeps its own.
    """
    topic, found = f"{prefix or bus.settings.prefix}.{RETRACTIONS.name}", Retractions()
    for message in read_topic(bus, topic) if topic in bus.metadata().topics else ():
        try:
            source, day, raw_offset, republished = _read(bus, message.value() or b"")
        except (DataError, UnknownSchemaError) as error:
            pass_over_message(message, error)
            continue
        if not (raw and republished):
            found.add(source, day, raw_offset)
    return found


def _read(bus: Bus, value: bytes) -> tuple[Any, ...]:
    schema_id = schema_id_of(value)
    if bus.schemas.name_of(schema_id) != "Retraction":
        raise UnknownSchemaError(f"schema {schema_id} is no retraction's; upgrade if it is a newer one")
    names = ("source", "trade_date", "raw_offset", "republished")
    return RowReader(bus.schemas.by_id(schema_id), names).read(value)
