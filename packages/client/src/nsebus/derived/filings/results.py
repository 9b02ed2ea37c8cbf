"""Each period's newest result, joined with its segments."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from nsebus.base.clock import to_date
from nsebus.base.settings import Settings
from nsebus.derived.derivation import Derivation, Output
from nsebus.derived.filings.rows import Fields, Row, Sent, place
from nsebus.derived.filings.tables import RESULTS
from nsebus.derived.packing import pack_text, unpack_text

_REVISIONS = ("V", "F", "G")
_SEGMENT_NAME = ("segment_type", "primary_segment", "secondary_segment", "subtracted")


class _Result(NamedTuple):
    """What one source sent under one result id on one trade date."""

    results: list[Sent]
    segments: list[Sent]


class Results(Derivation):
    """The newest result of each company and period."""

    inputs = dict.fromkeys(("corporate.result", "corporate.segment"), Row)
    outputs = (RESULTS,)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._packed: dict[str, str] = {}
        """By source, trade date and result id. They are kept for ever, since a segment may be recovered."""
        self._open: dict[str, _Result] = {}
        """Those that have changed since the last drain."""
        self._ranks: dict[str, list[Any]] = {}
        """By key, that of the result that stands."""
        self._changed: dict[str, tuple[str, Sent, _Result]] = {}

    def apply(self, topic: str, rows: list[Row]) -> None:
        table = topic.partition(".")[2]
        for row in rows:
            sent = self._opened(result_name(row.source, row.trade_date, row.fields["result_id"]))
            place(sent.results if table == "result" else sent.segments, table, row)
            for result in sent.results:
                if result.fields["symbol"] is None:
                    continue
                key, rank = _key(result.fields), _rank(row.source, result)
                if rank >= self._ranks.get(key, []):
                    self._ranks[key], self._changed[key] = rank, (row.source, result, sent)

    def _opened(self, name: str) -> _Result:
        if name not in self._open:
            tables = unpack_text(self._packed[name]) if name in self._packed else ((), ())
            self._open[name] = _Result(*(list(map(Sent._make, rows)) for rows in tables))
        return self._open[name]

    def drain(self) -> Iterator[Output]:
        self._packed.update((name, pack_text(sent)) for name, sent in self._open.items())
        changed, self._changed, self._open = self._changed, {}, {}
        for key, (source, result, sent) in changed.items():
            segments = _standing_segments(sent)
            record = result.fields | {
                "source": source,
                "trade_date": result.trade_date,
                "segments": [segment.fields for segment in segments],
                "known_at": max(row.ts_recv for row in (result, *segments)),
            }
            yield RESULTS.name, key, record

    def save(self) -> dict[str, Any]:
        return {"results": self._packed, "ranks": self._ranks}

    def restore(self, saved: dict[str, Any]) -> None:
        self._packed, self._ranks = saved["results"], saved["ranks"]


def result_name(source: str, trade_date: int, result_id: int) -> str:
    return f"{source} {trade_date} {result_id}"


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


def _standing_segments(sent: _Result) -> list[Sent]:
    """A segment sent again replaces itself; if its result was sent again too, it starts the list afresh."""
    standing: dict[tuple[Any, ...], Sent] = {}
    for segment in sent.segments:
        name = tuple(segment.fields[part] for part in _SEGMENT_NAME)
        if name in standing and len(sent.results) > 1:
            standing.clear()
        standing[name] = segment
    return list(standing.values())
