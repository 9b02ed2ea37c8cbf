"""Which records have been withdrawn by `nsebus retract`."""

from dataclasses import dataclass, field

from nsebus.base.clock import to_days
from nsebus.bus.checkpoints import read_checkpoints
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import RETRACTIONS
from nsebus.bus.reading import read_topic
from nsebus.bus.records import records_of


@dataclass
class Retractions:
    """The last withdrawn raw offset of each source's trade date. Dates are in days since 1970."""

    last: dict[tuple[str, int], int] = field(default_factory=dict)

    def add(self, source: str, trade_date: int, raw_offset: int) -> None:
        self.last[source, trade_date] = max(raw_offset, self.last.get((source, trade_date), -1))

    def covers(self, source: str, trade_date: int, raw_offset: int) -> bool:
        return raw_offset <= self.last.get((source, trade_date), -1)


def read_retractions(
    bus: Bus, prefix: str | None = None, *, raw: bool = False, republished: bool = True
) -> Retractions:
    """All so far, under the bus's prefix or another.

    With `raw`, only those that withdraw raw records too: a day that was decoded afresh keeps its own.
    Without `republished`, the same ones, but in the offsets that decoded records have.
    """
    bus = bus.under(prefix)
    topic = bus.topic(RETRACTIONS.name)
    found = Retractions()
    for _, record in records_of(bus, RETRACTIONS, read_topic(bus, topic)):
        if (republished and not raw) or not record["republished"]:
            found.add(record["source"], to_days(record["trade_date"]), record["raw_offset"])
    if raw and found.last:  # in Kafka's own offsets, which start again when a raw topic is made again
        saved = read_checkpoints(bus, {source for source, _ in found.last}, [0])
        bases = {source: each.raw_offset_base for source, own in saved.items() if (each := own.get(0))}
        found.last = {key: offset - bases.get(key[0], 0) for key, offset in found.last.items()}
    return found
