"""The official closes of a source's last few trade dates. Dates are in days since 1970."""

from bisect import bisect_left
from collections.abc import Iterable
from typing import Any, NamedTuple

from nsebus.derived.packing import pack_text, unpack_text

_KEPT_DAYS = 6
"""The days that Kafka keeps for a rebuild, and the one before them."""
_NEWEST_DAYS = 3
"""Kept whatever else is loaded, so that a back-fill leaves today's changes alone."""


class Close(NamedTuple):
    day: int
    price: int | None
    open_interest: int | None = None
    sent_previous: int | None = None
    """The close before it, by the feed's own account."""


class Closes:
    """A rebuild's thread may look things up meanwhile, so the list of days is replaced and never changed."""

    def __init__(self) -> None:
        self._days: dict[int, dict[str, Close]] = {}
        """Least recently loaded first."""
        self._newest_first: list[tuple[int, dict[str, Close]]] = []
        self._packed: dict[int, str] = {}
        self._forgotten = [0]
        """The days that were loaded and then let go, in order."""

    def add(self, day: int, closes: Iterable[tuple[str, Close]]) -> None:
        self._days[day] = self._days.pop(day, {})  # to the end, so that a replay leaves the same order
        self._days[day].update(closes)
        if len(self._newest_first) < len(self._days):
            self._sort()
        self._packed.pop(day, None)

    def trim(self) -> None:
        newest = sorted(self._days)[-_NEWEST_DAYS:]
        for old in [each for each in list(self._days)[:-_KEPT_DAYS] if each not in newest]:
            self.withdraw(old)
            self._forgotten = sorted([*self._forgotten, old])

    def withdraw(self, day: int) -> None:
        self._forgotten = [each for each in self._forgotten if each != day]
        self._days.pop(day, None)
        self._packed.pop(day, None)
        self._sort()

    def on(self, name: str, day: int) -> Close | None:
        return self._days.get(day, {}).get(name)

    def before(self, name: str, day: int) -> Close | None:
        for earlier, closes in self._newest_first:
            if earlier < day and name in closes:
                return closes[name]
        return None

    def day_before(self, day: int) -> int:
        """The last that was loaded before it, or 0."""
        kept = next((earlier for earlier, _ in self._newest_first if earlier < day), 0)
        return max(kept, self.forgotten_before(day))

    def forgotten_before(self, day: int) -> int:
        forgotten = self._forgotten
        return forgotten[max(bisect_left(forgotten, day) - 1, 0)]

    def is_day_before_forgotten(self, day: int) -> bool:
        return 0 < self.forgotten_before(day) == self.day_before(day)

    def save(self) -> Any:
        for day in self._days.keys() - self._packed.keys():
            self._packed[day] = pack_text({name: close[1:] for name, close in self._days[day].items()})
        return [(day, self._packed[day]) for day in self._days], self._forgotten

    def restore(self, saved: Any) -> None:
        kept, self._forgotten = saved
        self._packed = dict(kept)
        for day, packed in kept:
            self._days[day] = {name: Close(day, *figures) for name, figures in unpack_text(packed).items()}
        self._sort()

    def _sort(self) -> None:
        self._newest_first = [(day, self._days[day]) for day in sorted(self._days, reverse=True)]
