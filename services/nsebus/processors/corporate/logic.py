"""Hands each Corporate row to its rollup."""

from collections.abc import Callable, Iterator, Mapping

from nsebus.base.calendar import SourceCalendar
from nsebus.base.clock import to_date
from nsebus.base.settings import Settings
from nsebus.codec.schema import Schema
from nsebus.processors.corporate.results import Results
from nsebus.processors.corporate.rows import Record, record_reader
from nsebus.processors.corporate.shareholding import Shareholding
from nsebus.processors.logic import Output, Parts, Row
from nsebus.processors.state import pack, unpack


class Corporate:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._shareholding, self._results = Shareholding(), Results()

    def reader(self, topic: str, schema: Schema) -> Callable[[bytes], Row]:
        return record_reader(schema)

    def apply(self, topic: str, rows: list[Record]) -> None:
        _, *version, table = topic.split(".")
        name = rows[0].source
        # Either version stands for both here: they have the same mock days.
        source = self._settings.sources.get(name) or self._settings.source(name, "corporate-v2")
        calendar = SourceCalendar(self._settings, name, source)
        for row in rows:
            if calendar.session(to_date(row.trade_date)).mock:
                continue
            if version:
                self._shareholding.add(version[0], table, row)
            else:
                self._results.add(table, row)

    def drain(self) -> Iterator[Output]:
        yield from self._shareholding.drain()
        yield from self._results.drain()

    def save(self) -> Parts:
        return {"shareholding": pack(self._shareholding.save()), "results": pack(self._results.save())}

    def restore(self, parts: Parts) -> None:
        if parts:
            self._shareholding.restore(unpack(parts["shareholding"]))
            self._results.restore(unpack(parts["results"]))

    def dates(self) -> dict[str, int]:
        """Nothing here expires."""
        return {}

    def learn_dates(self, dates: Mapping[str, int]) -> None:
        pass
