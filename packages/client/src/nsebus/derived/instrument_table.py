"""What the derivations with one current record for each instrument have in common."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

from nsebus.base.settings import Settings
from nsebus.derived.derivation import Derivation, Output, Record, SourceDates
from nsebus.derived.identity.derivation import Links, Revised
from nsebus.derived.identity.names import FOR_EVER
from nsebus.derived.rows import restored_rows


class InstrumentTable(Derivation):
    """Keeps each instrument's newest row of a few kinds, and makes one record of them.

    It sees to expiry, retraction and state. A row needs `source`, `trade_date`, `instrument` and
    `expiry_date`.
    """

    kinds: ClassVar[Mapping[str, Any]]
    """The named tuple of each kind of row that is kept."""
    figures: ClassVar[Sequence[str]]
    """The kinds without which an instrument has no record, and so none to change or remove."""
    has_changes: ClassVar[bool] = True
    """Whether its records are set against an earlier close."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.dates: defaultdict[str, SourceDates] = defaultdict(SourceDates)
        self._rows: defaultdict[str, dict[str, dict[str, Any]]] = defaultdict(
            lambda: {kind: {} for kind in self.kinds}
        )
        """By source, kind and instrument."""
        self._changed: defaultdict[str, set[str]] = defaultdict(set)
        self.links = Links(settings)

    def connect(self, others: Iterable[Derivation]) -> None:
        self.links = next(each for each in others if isinstance(each, Links))
        self.links.watchers.append(self._revise)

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
                if kind in self.figures or self._has_record(source, instrument):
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
            listed = {name for name, row in masters if row.trade_date >= newer}
            for kind in self.figures:
                self._changed[source] |= self._rows[source][kind].keys() - listed

    def withdraw(self, source: str, trade_date: int) -> None:
        self._forget(source, lambda row: row.trade_date == trade_date)

    def drain(self) -> Iterator[Output]:
        table = self.outputs[0].name
        self.links.refresh()
        while self._changed:
            source, instruments = self._changed.popitem()
            kinds = (map(kept.get, instruments) for kept in self._rows[source].values())
            outdated_before = self.links.outdated_before(source)
            for instrument, rows in zip(instruments, zip(*kinds, strict=True), strict=True):
                if instrument in outdated_before:
                    since = outdated_before[instrument]
                    rows = tuple(row if row and row.trade_date >= since else None for row in rows)
                yield table, f"{source}|{instrument}", self.record(*rows) if any(rows) else None

    def save(self) -> Any:
        return {
            source: {"dates": self.dates[source], **{kind: [*kept.values()] for kind, kept in kinds.items()}}
            for source, kinds in self._rows.items()
        }

    def restore(self, saved: Any) -> None:
        for source, own in saved.items():
            self.dates[source] = SourceDates(*own["dates"])
            for kind, row_class in self.kinds.items():
                rows = restored_rows(row_class, own.get(kind, ()))
                self._rows[source][kind] = {row.instrument: row for row in rows}

    def _has_record(self, source: str, instrument: str) -> bool:
        is_linked = self.links.has_arrived(source, instrument)
        return is_linked or any(instrument in self._rows[source][kind] for kind in self.figures)

    def _revise(self, revised: Revised) -> None:
        changed = self._changed[revised.source]
        changed |= revised.names
        for kind in self.figures if revised.symbols and self.has_changes else ():
            for name, row in self._rows[revised.source][kind].items():
                if row.trade_date >= revised.symbols.get(row.symbol, FOR_EVER):
                    changed.add(name)

    def _forget(self, source: str, is_gone: Callable[[Any], bool]) -> None:
        for kept in self._rows[source].values():
            for instrument in [name for name, row in kept.items() if is_gone(row)]:
                del kept[instrument]
                self._changed[source].add(instrument)
