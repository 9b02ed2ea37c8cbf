"""A job's derivations, and the topics that they read and write. It holds no state."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby, repeat
from operator import attrgetter, itemgetter
from typing import Any, Protocol

from nsebus.base.calendar import is_mock_day
from nsebus.base.clock import to_date
from nsebus.base.settings import Settings
from nsebus.bus.derived.internal import Job
from nsebus.codec.schema import Schema
from nsebus.derived.derivation import DailyDerivation, Derivation
from nsebus.processors.clock import Seen
from nsebus.processors.day_cache import Daily
from nsebus.processors.day_index import DayKey
from nsebus.processors.inputs import Block, InputTopic
from nsebus.processors.outputs import OutputTopic

_RAW_OFFSET = attrgetter("raw_offset")


class SchemaLookup(Protocol):
    def id_of(self, topic: str, /) -> int: ...

    def by_id(self, schema_id: int, /) -> Schema: ...


class Topology:
    """For one shard, and one thread."""

    def __init__(self, job: Job, number: int, settings: Settings, schemas: SchemaLookup) -> None:
        self.job, self.number, self.settings, self._schemas = job, number, settings, schemas
        self._daily = [each for each in job.derivations if issubclass(each, DailyDerivation)]
        self._lasting = [each for each in job.derivations if not issubclass(each, DailyDerivation)]
        self.inputs = {
            topic: InputTopic(
                topic, [each.inputs[topic] for each in job.derivations if topic in each.inputs], schemas.by_id
            )
            for topic in (*job.notices, *job.topics)
        }
        self.outputs = {
            table.name: OutputTopic(table, schemas.id_of, schemas.by_id) for table in job.tables(settings)
        }
        self.daily_inputs = {topic for each in self._daily for topic in each.inputs}
        self.stamped = {
            topic for each in self._daily for topic, row in each.inputs.items() if "ts_event" in row._fields
        }
        """The topics whose stamps are the market's time."""
        self.is_mock = lru_cache(maxsize=256)(self._is_mock)

    def copy(self) -> "Topology":
        return Topology(self.job, self.number, self.settings, self._schemas)

    def new_daily(self, key: DayKey) -> Daily:
        return {_name(each): each(self.settings, *key) for each in self._daily}

    def new_lasting(self) -> dict[str, Derivation]:
        """Those that span trade dates, by name."""
        return {_name(each): each(self.settings) for each in self._lasting}

    def tables_of(self, is_daily: bool) -> list[str]:
        kinds: Sequence[type[Derivation]] = self._daily if is_daily else self._lasting
        return [table.name for each in kinds for table in each.tables(self.settings)]

    def apply(self, derivations: Iterable[Derivation], topic: str, rows: list[Any]) -> None:
        for derivation in derivations:
            if row_class := derivation.inputs.get(topic):
                derivation.apply(topic, self.inputs[topic].convert(rows, row_class))

    def observe(self, seen: Seen, topic: str, rows: list[Any]) -> None:
        """A notice shows no date, since every shard has it, perhaps before its time."""
        if topic not in self.job.notices:
            seen.observe(self.number, rows, stamped=topic in self.stamped)

    def _is_mock(self, key: DayKey) -> bool:
        return is_mock_day(self.settings, key[0], to_date(key[1]), is_market=self.job.is_market)


def interleaved(blocks: Sequence[Block]) -> Iterator[tuple[str, list[Any]]]:
    """One source's rows by raw offset, in runs of one topic and trade date."""
    if len(blocks) < 2:
        yield from ((block.topic, block.rows) for block in blocks)
        return
    tagged: list[tuple[int, tuple[str, int], Any]] = []
    for topic, rows, _ in blocks:
        tagged += zip(map(_RAW_OFFSET, rows), repeat((topic, rows[0].trade_date)), rows)
    tagged.sort(key=itemgetter(0))
    for (topic, _), run in groupby(tagged, itemgetter(1)):
        yield topic, list(map(itemgetter(2), run))


def _name(derivation: type[Derivation]) -> str:
    """Under which its state is saved."""
    return derivation.__name__.lower()
