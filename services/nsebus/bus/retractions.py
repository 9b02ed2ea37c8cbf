"""Which records have been withdrawn by `nsebus retract`."""

from dataclasses import dataclass, field

from nsebus.base.clock import to_days
from nsebus.base.errors import DataError
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import RETRACTIONS
from nsebus.bus.reading import read_topic
from nsebus.bus.schema_ids import UnknownSchemaError
from nsebus.bus.strays import pass_over_message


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
            record = bus.schemas.read(message.value() or b"")
            if not (raw and record["republished"]):
                found.add(record["source"], to_days(record["trade_date"]), record["raw_offset"])
        except (DataError, UnknownSchemaError, KeyError) as error:
            pass_over_message(message, error)
    return found
