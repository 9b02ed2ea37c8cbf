"""What the derivations with one current record for each instrument have in common."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

from nsebus.base.settings import Settings
from nsebus.derived.derivation import Derivation, Output, Record, SourceDates


class InstrumentTable(Derivation):
    """Keeps each instrument's newest row of a few kinds, and makes one record of them.

    It sees to expiry, retraction and state. A row needs `source`, `trade_date`, `instrument` and
    `expiry_date`.
    """

    kinds: ClassVar[Mapping[str, Any]]
    """The named tuple of each kind of row that is kept."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.dates: defaultdict[str, SourceDates] = defaultdict(SourceDates)
        self._rows: defaultdict[str, dict[str, dict[str, Any]]] = defaultdict(
            lambda: {kind: {} for kind in self.kinds}
        )
        """By source, kind and instrument."""
        self._changed: defaultdict[str, set[str]] = defaultdict(set)

    @abstractmethod
    def record(self, *rows: Any) -> Record | None:
        """Of an instrument's kept rows, in the order of `kinds`; any may be None. None is a tombstone."""

    def keep(self, kind: str, source: str, rows: Sequence[Any], replaces: Callable[[Any, Any], bool]) -> None:
        """Of rows of one date, keeps each that `replaces` the one before it, unless it has expired."""
        kept, changed = self._rows[source][kind], self._changed[source]
        today = max(self.dates[source].today, rows[0].trade_date if rows else 0)
        for row in rows:
            instrument = row.instrument
            rival = kept.get(instrument)
            if (row.expiry_date or today) >= today and (rival is None or replaces(row, rival)):
                kept[instrument] = row
                changed.add(instrument)

    def kept(self, kind: str, source: str) -> dict[str, Any]:
        """By instrument."""
        return self._rows[source][kind]

    def changed(self, source: str) -> set[str]:
        """The instruments that the next drain publishes."""
        return self._changed[source]

    def advance(self, source: str, dates: SourceDates) -> None:
        before, self.dates[source] = self.dates[source], dates
        if dates.today > before.today:
            self._forget(source, lambda row: (row.expiry_date or dates.today) < dates.today)
        if dates.master != before.master:
            newer = max(dates.master, before.master)
            masters = self._rows[source].get("master", {}).items()
            self._changed[source].update(name for name, row in masters if row.trade_date < newer)

    def withdraw(self, source: str, trade_date: int) -> None:
        self._forget(source, lambda row: row.trade_date == trade_date)

    def drain(self) -> Iterator[Output]:
        table = self.outputs[0].name
        while self._changed:
            source, instruments = self._changed.popitem()
            kinds = (map(kept.get, instruments) for kept in self._rows[source].values())
            for instrument, rows in zip(instruments, zip(*kinds, strict=True), strict=True):
                yield table, f"{source}|{instrument}", self.record(*rows) if any(rows) else None

    def save(self) -> Any:
        return {
            source: {"dates": self.dates[source], **{kind: [*kept.values()] for kind, kept in kinds.items()}}
            for source, kinds in self._rows.items()
        }

    def restore(self, saved: Any) -> None:
        from nsebus.codec._compact import shape_of  # which the client-only package lacks

        for source, own in saved.items():
            self.dates[source] = SourceDates(*own["dates"])
            for kind, row_class in self.kinds.items():
                rows = map(shape_of(row_class._fields).make, own[kind])
                self._rows[source][kind] = {row.instrument: row for row in rows}

    def _forget(self, source: str, is_gone: Callable[[Any], bool]) -> None:
        for kept in self._rows[source].values():
            for instrument in [name for name, row in kept.items() if is_gone(row)]:
                del kept[instrument]
                self._changed[source].add(instrument)
