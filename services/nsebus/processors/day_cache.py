"""The daily derivations of each source's recent trade dates. An older date is rebuilt when it is fed."""

from collections.abc import Callable, Iterator, Mapping

from nsebus.derived.derivation import DailyDerivation
from nsebus.derived.packing import pack, unpack
from nsebus.processors.day_index import DayKey

KEPT_DAYS = 8
_UNPACKED_DAYS = 2

Daily = dict[str, DailyDerivation]
"""One trade date's derivations, by name."""


class DayCache:
    """Least recently fed first. Those at rest are packed, to save memory."""

    def __init__(self, make: Callable[[DayKey], Daily], packed: Mapping[DayKey, bytes]) -> None:
        self._make = make
        self._days: dict[DayKey, Daily | bytes] = dict(packed)
        self._fed: set[DayKey] = set()
        """Since the last save."""

    def __contains__(self, key: DayKey) -> bool:
        return key in self._days

    def get(self, key: DayKey) -> Daily:
        day = self._days[key]
        if isinstance(day, bytes):
            saved, day = unpack(day), self._make(key)
            for name in day.keys() & saved.keys():
                day[name].restore(saved[name])
            self._days[key] = day
        return day

    def put(self, key: DayKey, day: Daily) -> None:
        """Also makes it the most recently fed."""
        self.drop(key)
        self._days[key] = day
        self._fed.add(key)

    def drop(self, key: DayKey) -> None:
        self._days.pop(key, None)

    def unpacked(self) -> list[tuple[DayKey, Daily]]:
        return [(key, day) for key, day in self._days.items() if not isinstance(day, bytes)]

    def trim(self, source: str, today: int) -> None:
        """Call it only when they are drained."""
        others = [key for key in self._of(source) if key[1] != today]
        for key in others[: 1 - KEPT_DAYS]:
            del self._days[key]

    def save(self) -> Iterator[tuple[DayKey, bytes]]:
        for key, day in list(self._days.items()):
            packed = (
                day if isinstance(day, bytes) else pack({name: each.save() for name, each in day.items()})
            )
            if key not in self._fed or key not in self._of(key[0])[-_UNPACKED_DAYS:]:
                self._days[key] = packed
            yield key, packed
        self._fed.clear()

    def _of(self, source: str) -> list[DayKey]:
        return [key for key in self._days if key[0] == source]
