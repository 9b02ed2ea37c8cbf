"""What the bars of each source's trade date left out, or could not be mended for."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date

from nsebus.bars.reasons import DESCRIPTIONS, OUTSIDE_HOURS
from nsebus.base.clock import to_date
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import partition_of, read_topic
from nsebus.bus.strays import pass_over_message
from nsebus.core.progress import all_shards, read_progress
from nsebus.derived.bar_tables import SET_ASIDE


@dataclass
class SetAside:
    """Of one source's trade date, over all partitions."""

    counts: dict[str, int] = field(default_factory=dict)
    """By reason."""
    is_rebuilding: bool = False
    is_unmended: bool = False
    """Whether a rebuild was refused, because some of the day's decoded records had expired."""

    def notes(self) -> Iterator[str]:
        for reason, count in sorted(self.counts.items()):
            yield f"{count:,} {DESCRIPTIONS.get(reason, reason)}"

    def problems(self, source: str, day: date) -> Iterator[str]:
        """Each is a cause and its remedy."""
        repair = f"nsebus repair {source} --date {day}"
        if count := self.counts.get(OUTSIDE_HOURS):
            yield (
                f"the calendar is wrong for {day}: {count:,} trades fell outside its hours; "
                f"add the session to calendar.sessions, restart the processors, and run {repair}"
            )
        if self.is_unmended:
            yield f"derived records of {day} were not rebuilt, since decoded ones have expired; run {repair}"


def read_set_aside(bus: Bus) -> defaultdict[tuple[str, date], SetAside]:
    """By source and trade date."""
    topic, last = bus.topic(SET_ASIDE.name), {}
    found: defaultdict[tuple[str, date], SetAside] = defaultdict(SetAside)
    for message in read_topic(bus, topic):
        last[partition_of(message), message.key()] = message
    for message in last.values():
        try:
            if (value := message.value()) is not None:
                record = json.loads(value)
                counts = found[str(record["source"]), to_date(record["trade_date"])].counts
                for reason, count in record["counts"].items():
                    counts[reason] = counts.get(reason, 0) + int(count)
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
            pass_over_message(message, "it is no count of what was set aside")
    for progress in read_progress(bus, all_shards(bus)).values():
        for source, trade_date, _ in progress.rebuilds:
            found[source, to_date(trade_date)].is_rebuilding = True
        for source, trade_date in progress.unmended:
            found[source, to_date(trade_date)].is_unmended = True
    return found
