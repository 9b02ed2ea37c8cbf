"""Each period's newest result, joined with its segments."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from nsebus.base.clock import to_date
from nsebus.bus.derived.rollups import RESULTS
from nsebus.processors.corporate.rows import Fields, Record, Sent, place
from nsebus.processors.logic import Output

KEPT_DAYS = 8
_REVISIONS = ("V", "F", "G")
_SEGMENT_NAME = ("segment_type", "primary_segment", "secondary_segment", "subtracted")


@dataclass
class _Bundle:
    """What one source sent under one result id on one trade date."""

    results: list[Sent] = field(default_factory=list)
    segments: list[Sent] = field(default_factory=list)


class Results:
    def __init__(self) -> None:
        self._days: dict[str, dict[int, dict[int, _Bundle]]] = {}
        """By source, trade date (least recently fed first) and result id."""
        self._ranks: dict[str, list[Any]] = {}
        """By key, that of the result that stands."""
        self._versions: dict[str, int] = {}
        self._changed: dict[str, tuple[str, Sent, _Bundle]] = {}

    def add(self, table: str, record: Record) -> None:
        bundle = self._bundle(record)
        place(bundle.results if table == "result" else bundle.segments, table, record)
        for result in bundle.results:
            if result.fields["symbol"] is None:
                continue
            key, rank = _key(result.fields), _rank(record.source, result)
            if table != "result":
                self._versions[key] += 1
            elif result.fields is record.fields:
                self._versions[key] = self._versions.get(key, 0) + 1 + len(bundle.segments)
            if rank >= self._ranks.get(key, []):
                self._ranks[key], self._changed[key] = rank, (record.source, result, bundle)

    def _bundle(self, record: Record) -> _Bundle:
        days = self._days.setdefault(record.source, {})
        day = days[record.trade_date] = days.pop(record.trade_date, {})
        if len(days) > KEPT_DAYS:
            del days[next(date for date in days if date != max(days))]
        return day.setdefault(record.fields["result_id"], _Bundle())

    def drain(self) -> Iterator[Output]:
        changed, self._changed = self._changed, {}
        for key, (source, result, bundle) in changed.items():
            segments = _standing_segments(bundle)
            record = result.fields | {
                "source": source,
                "trade_date": result.trade_date,
                "segments": [segment.fields for segment in segments],
                "known_at": max(row.ts_recv for row in (result, *segments)),
                "version": self._versions[key],
            }
            yield RESULTS.name, key, record

    def save(self) -> dict[str, Any]:
        bundles = [
            (source, date, result_id, bundle.results, bundle.segments)
            for source, days in self._days.items()
            for date, day in days.items()
            for result_id, bundle in day.items()
        ]
        return {"bundles": bundles, "ranks": self._ranks, "versions": self._versions}

    def restore(self, saved: dict[str, Any]) -> None:
        self._ranks, self._versions = saved["ranks"], saved["versions"]
        for source, date, result_id, *tables in saved["bundles"]:
            bundle = _Bundle(*(list(map(Sent._make, rows)) for rows in tables))
            self._days.setdefault(source, {}).setdefault(date, {})[result_id] = bundle


def _key(result: Fields) -> str:
    period = (
        "" if day is None else str(to_date(day)) for day in (result["period_from"], result["period_to"])
    )
    flags = (str(result[name]).lower() for name in ("consolidated", "cumulative"))
    return "|".join((result["symbol"], *period, *flags))


def _rank(source: str, result: Sent) -> list[Any]:
    """The later trade date wins; within one, a revision does, and then the later sent."""
    revised = result.fields["revision_flag"] in _REVISIONS
    revised_at = revised and result.fields["created_at"]
    stamp = result.fields["ts_event"] or 0
    return [result.trade_date, revised, revised_at or 0, stamp, source, result.run, result.sequence]


def _standing_segments(bundle: _Bundle) -> list[Sent]:
    """A segment sent again replaces itself; if its result was sent again too, it starts the list afresh."""
    standing: dict[tuple[Any, ...], Sent] = {}
    for segment in bundle.segments:
        name = tuple(segment.fields[part] for part in _SEGMENT_NAME)
        if name in standing and len(bundle.results) > 1:
            standing.clear()
        standing[name] = segment
    return list(standing.values())
