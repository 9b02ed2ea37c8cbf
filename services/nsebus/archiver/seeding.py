"""Gives the processors the archived records from which the tables, such as `latest`, are derived."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import pairwise

import pyarrow as pa

from nsebus.archiver.republishing import outputs_of
from nsebus.base.clock import to_days
from nsebus.base.errors import IncompleteError
from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import SourceDay
from nsebus.bus.derived import RESTORED
from nsebus.core.first_writes import Output
from nsebus.core.jobs import MARKETS
from nsebus.core.transactions import TransactionalProducer
from nsebus.derived.derivation import DailyDerivation
from nsebus.derived.latest import LATEST
from nsebus.derived.open_interest import LATEST_OPEN_INTEREST
from nsebus.reader.archive_format import STANDING
from nsebus.reader.archived_messages import as_received
from nsebus.reader.arrow import ArrowTable
from nsebus.reader.day_plan import DayPlan
from nsebus.reader.day_tables import DayReader
from nsebus.reader.days import DayCatalogue, TopicDays

_TICKS = (".quote", ".open-interest", ".index", ".auction")
"""Of these topics only each instrument's last records count."""
_LAST_TICKS = 3
"""A stamp may be wrong, so the newest is not always the last in a file."""
_TIMEOUT_SECONDS = 60
_INPUTS = {
    topic for each in MARKETS.derivations if not issubclass(each, DailyDerivation) for topic in each.inputs
}


class Seeder:
    """Applying a day again changes nothing, and an older day replaces nothing."""

    def __init__(self, bus: Bus, archive: DayCatalogue, report: Callable[[str], None]) -> None:
        self._bus = bus
        self._archive = archive
        self._report = report
        self._topic = bus.topic(RESTORED.name)
        self._shards = range(bus.settings.partitions)
        self._producer = TransactionalProducer(bus, "restore.input", _TIMEOUT_SECONDS)

    def announce(self, days: Iterable[SourceDay]) -> None:
        """So that no processor makes a day's bars from a late fill alone."""
        notices = [json.dumps(day._asdict()).encode() for day in days]
        self._commit([(self._topic, notice, "day", shard) for notice in notices for shard in self._shards])

    def send(self, days: Iterable[tuple[SourceDay, Mapping[str, tuple[TopicDays, DayPlan]]]]) -> None:
        """Each day with its files, by topic."""
        for day, files in days:
            for name in MARKETS.all_topics:
                is_stale = (
                    name.endswith(_TICKS) and self._current_days is not None and day not in self._current_days
                )
                if name in _INPUTS and name in files and not is_stale:
                    try:
                        self._commit(list(self._records(*files[name])))
                    except IncompleteError as error:
                        self._report(str(error))
        self._producer.wait()

    def _records(self, days: TopicDays, plan: DayPlan) -> Iterator[Output]:
        if plan.lack and not plan.file:
            return
        reader = DayReader(days)
        tables = reader.from_file(plan)
        if days.topic.name.endswith(_TICKS):
            tables = map(_last_ticks, tables)
        for _, value, _, shard in outputs_of(self._bus, reader.columns, as_received(reader.columns, tables)):
            for number in [shard] if days.topic.partitioned else self._shards:
                yield self._topic, value, days.topic.name, number

    @cached_property
    def _current_days(self) -> set[SourceDay] | None:
        """The days that some current value is from, and the one before each. None if that is not known."""
        found = set()
        for name in (LATEST.name, LATEST_OPEN_INTEREST.name):
            record = self._archive.file_record(name, STANDING)
            reader = DayReader(TopicDays(self._archive, catalogue(self._bus.settings)[name]))
            if (
                record is None
                or not self._archive.store
                or not self._archive.store.is_sound(name, STANDING, record.digest)
            ):
                if record is None or record.rows:
                    return None
                continue
            for table in reader.read_file(STANDING, record):
                pairs = table.group_by(["source", "trade_date"]).aggregate([]).to_pylist()
                found |= {SourceDay(pair["source"], to_days(pair["trade_date"])) for pair in pairs}
        every = sorted(self._archive.days)
        newest = {day.source: day.trade_date for day in sorted(found)}
        later = {day for day in every if day.trade_date > newest.get(day.source, 0)}
        return found | later | {day for day, after in pairwise(every) if after in found}

    def _commit(self, outputs: list[Output]) -> None:
        if outputs:
            self._producer.begin()
            self._producer.send(outputs)
            self._producer.commit()
            self._producer.wait()


def _last_ticks(table: ArrowTable) -> ArrowTable:
    """Of each instrument in each market."""
    groups = [name for name in ("instrument", "market_type", "pre_open") if name in table.column_names]
    numbered = table.select(groups).append_column("row", pa.arange(0, len(table)))
    lists = numbered.group_by(groups, use_threads=False).aggregate([("row", "list")])["row_list"]
    rows = sorted(row for own in lists.to_pylist() for row in own[-_LAST_TICKS:])
    return table.take(pa.array(rows, pa.int64()))
