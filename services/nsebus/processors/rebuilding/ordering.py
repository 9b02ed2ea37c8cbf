"""Puts one topic's rows of a day into the order in which they were sent, however they arrived."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, groupby
from operator import itemgetter
from typing import Any, Protocol

from nsebus.base.clock import DAY, midnight
from nsebus.derived.rows import NORMAL


class KafkaRecord(Protocol):
    def offset(self) -> Any: ...

    def key(self) -> bytes | None: ...

    def value(self) -> Any: ...


Entry = tuple[Any, KafkaRecord]
"""A row and its record. Where one must be held, only its bytes are, which take a fifth of the room."""
Read = Callable[[bytes], Any]

_END = 2**63
_KEY = itemgetter(0)


def by_sequence(from_disorder: Iterable[Entry], every: Iterable[Entry], read: Read) -> Iterator[Any]:
    """Each late row goes where its number puts it. The others keep their order.

    `from_disorder` must hold every late row, and start at the day's start if the numbering restarts.
    """
    runs = iter(_late_by_run(from_disorder))
    late = next(runs, [])
    previous = 0
    for row, _ in every:
        if row.late:
            continue
        sequence = row.sequence or previous
        if sequence < previous:
            yield from (read(value) for _, value in reversed(late))
            late = next(runs, [])
        previous = sequence
        while late and late[-1][0] < sequence:
            yield read(late.pop()[1])
        yield row
    for rest in chain([late], runs):
        yield from (read(value) for _, value in reversed(rest))


def _late_by_run(entries: Iterable[Entry]) -> list[list[tuple[int, bytes]]]:
    """For each run of the numbering, the late rows' numbers and bytes, highest first."""
    late = []
    run_ends = [0]
    previous = 0
    for row, record in entries:
        if row.late:
            late.append((row.sequence or _END, _good_stamp(row), len(run_ends) - 1, record.value()))
            continue
        sequence = row.sequence or previous
        if sequence < previous:
            run_ends.append(run_ends[-1])
        previous = sequence
        run_ends[-1] = max(run_ends[-1], _good_stamp(row))
    runs: list[list[tuple[int, bytes]]] = [[] for _ in run_ends]
    for sequence, stamp, run_at_arrival, value in sorted(late, key=_KEY):
        runs[min(bisect_left(run_ends, stamp), run_at_arrival) if stamp else run_at_arrival].append(
            (sequence, value)
        )
    return [run[::-1] for run in runs]


def by_stamp(entries: Iterable[Entry], read: Read) -> Iterator[Any]:
    """For a feed with no numbers. A day's quantity only rises, so it outranks a wrong or missing stamp."""
    keyed = []
    trades: defaultdict[str, list[tuple[int, int, bytes]]] = defaultdict(list)
    for row, record in entries:
        quantity = getattr(row, "total_quantity", 0) or 0
        if quantity and row.market_type in NORMAL and not row.pre_open:
            trades[row.instrument].append((quantity, _good_stamp(row), record.value()))
        else:
            keyed.append(((_good_stamp(row), quantity), record.value()))
    for own in trades.values():
        time = 0
        for quantity, rows in groupby(sorted(own, key=itemgetter(0, 1)), _KEY):
            same = [(max(stamp, time), value) for _, stamp, value in rows]
            keyed += (((stamp, quantity), value) for stamp, value in same)
            time = same[0][0]
    return (read(value) for _, value in sorted(keyed, key=_KEY))


def _good_stamp(row: Any) -> int:
    """0 unless it falls on the row's trade date."""
    stamp: int = row.ts_event or 0
    return stamp if 0 <= stamp - midnight(row.trade_date) < DAY else 0
