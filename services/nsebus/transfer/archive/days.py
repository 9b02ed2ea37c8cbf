"""What the rest of Kafka can tell about a source's trade date: whether it is over, and whole."""

from collections import Counter
from contextlib import suppress

from nsebus.base.clock import now, to_date, to_days, trade_date_at
from nsebus.base.errors import SetupError
from nsebus.bus.archive.formats import SourceDay
from nsebus.bus.catalogue import DECODED
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Action
from nsebus.bus.reader.messages import rows
from nsebus.bus.reader.plan import make_plan
from nsebus.bus.reader.selection import Selection
from nsebus.bus.reader.stream import find_stream
from nsebus.processors.rebuilding.audit import wrong_bars
from nsebus.transfer.repair import LoadedDay

_LAST_OF_A_DAY = [name for name in DECODED if name.endswith((".eod", ".end-of-feed"))]


class Days:
    """For one run. Make it before any topic is read, so that a day that it calls finished is read whole."""

    def __init__(self, bus: Bus) -> None:
        self._bus, self._today = bus, to_days(trade_date_at(now()))
        self._ended = {day for topic in _LAST_OF_A_DAY for day in self._days_in(topic)}
        self._decoded: dict[SourceDay, Counter[str] | None] = {}
        self._wrong_bars: dict[SourceDay, list[tuple[str, str]] | None] = {}

    def is_finished(self, day: SourceDay) -> bool:
        return day.trade_date < self._today or day in self._ended

    def is_whole(self, topic: str, day: SourceDay, records: int) -> bool:
        """Makes the day again from its input, which is slow. False if that input has expired too."""
        if topic in DECODED:
            if day not in self._decoded:
                self._decoded[day] = self._decode(day)
            return (counts := self._decoded[day]) is not None and counts[topic] <= records
        if day not in self._wrong_bars:
            self._wrong_bars[day] = wrong_bars(self._bus, day.source, to_date(day.trade_date))
        return (wrong := self._wrong_bars[day]) is not None and all(name != topic for name, _ in wrong)

    def _decode(self, day: SourceDay) -> Counter[str] | None:
        with suppress(SetupError):
            loaded = LoadedDay(self._bus, day.source, to_date(day.trade_date))
            loaded.check_raw_is_whole()
            return loaded.try_out(Action.REPUBLISH).published
        return None

    def _days_in(self, topic: str) -> set[SourceDay]:
        plan = make_plan(find_stream(self._bus, topic), Selection())
        if not any(plan.kept.values()):
            return set()
        return set(map(SourceDay._make, rows(plan, SourceDay._fields, native=True)))
