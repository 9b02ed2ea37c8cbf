"""Turns a selection into offsets and a filter, refusing what lies outside what the topic keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from functools import cached_property
from typing import Any

from confluent_kafka.admin import OffsetSpec

from nsebus.base.clock import DAY, MINUTE, Clock, ist_micros, now, to_micros, trade_date_at
from nsebus.base.errors import SetupError
from nsebus.bus.reader import kept as keeping
from nsebus.bus.reader.filter import RecordFilter
from nsebus.bus.reader.selection import END, START, Position, Selection, parse_position
from nsebus.bus.reader.stream import TopicStream
from nsebus.bus.reading import offsets
from nsebus.bus.retractions import Retractions, read_retractions
from nsebus.codec.naming import partition_of

_SKEW = 10 * MINUTE
"""How far a receiver's clock may run ahead of a decoder's."""


@dataclass
class ReadPlan:
    """A selection from one topic, as offsets to read and a filter to apply."""

    stream: TopicStream
    selection: Selection
    kept: dict[int, range]
    """Of the partitions that are read, when the plan was made."""
    starts: dict[int, int] = field(default_factory=dict)
    stops: dict[int, int] | None = None
    """None while the end has not come."""
    since: int | None = None
    until: int | None = None
    notices: list[str] = field(default_factory=list)
    """Where more was asked for than there is, though nothing has been lost."""
    miss: SetupError | None = None
    """Set if the times lie wholly outside the topic. That is a mistake unless another topic has them."""
    retractions: Retractions = field(default_factory=Retractions)

    @cached_property
    def filter(self) -> RecordFilter:
        return RecordFilter(self.stream, self.selection, (self.since, self.until), self.retractions)

    @property
    def leaves_out_withdrawn(self) -> bool:
        return self.stream.can_be_withdrawn and not self.selection.withdrawn

    def refresh_retractions(self) -> bool:
        """Says whether there is a new one."""
        stream, known = self.stream, self.retractions.last
        self.retractions.last = read_retractions(stream.bus, stream.prefix, raw=stream.schema is None).last
        return self.retractions.last != known


def make_plan(stream: TopicStream, selection: Selection, *, clock: Clock = now) -> ReadPlan:
    return make_plans([stream], selection, clock=clock)[0]


def make_plans(
    streams: Sequence[TopicStream], selection: Selection, *, resuming: bool = False, clock: Clock = now
) -> list[ReadPlan]:
    """A plan for each topic. A filter applies to the topics whose records have its field.

    `resuming` says that a group's offsets will replace the start, which may have expired since.
    """
    _check_selection(streams, selection)
    plans = [_plan(stream, _narrowed(stream, selection), resuming, clock) for stream in streams]
    if plans[0].miss and all(plan.miss for plan in plans):
        raise plans[0].miss
    return plans


def _plan(stream: TopicStream, selection: Selection, resuming: bool, clock: Clock) -> ReadPlan:
    day = selection.trade_date or trade_date_at(clock())
    start = parse_position(selection.start, day)
    end = None if selection.end is None else parse_position(selection.end, day)
    kept = keeping.kept_offsets(stream)
    numbers = _partitions(stream, selection, start, end)
    plan = ReadPlan(stream, selection, {number: kept[number] for number in numbers})
    plan.since, plan.until = _micros(stream, start), _micros(stream, end)
    if plan.since is not None and plan.until is not None and plan.since > plan.until:
        raise SetupError("the range ends before it starts; exchange its two times")
    if plan.since is not None and not resuming:
        _check_since(plan, plan.since, kept, clock())
    plan.starts = _offsets(plan, START if resuming or plan.since is not None else start, waits=False)
    if plan.until is not None:
        _check_until(plan, plan.until, kept, clock())
        if not (selection.waits and plan.until > clock()):
            plan.stops = _offsets(plan, END, waits=False)
    elif end is not None:
        plan.stops = _offsets(plan, end, waits=selection.waits)
        if any(plan.stops[number] < plan.starts[number] for number in numbers):
            raise SetupError("the range ends before it starts; exchange its two ends")
    _skip_earlier(plan, clock())
    if plan.leaves_out_withdrawn:
        plan.refresh_retractions()
    return plan


def _missing_fields(stream: TopicStream) -> dict[str, str]:
    """The filters that cannot apply to the topic, each with the field that its records lack."""
    fields = {
        "instruments": (stream.name_field, "instrument"),
        "symbols": (stream.symbol_field, "symbol"),
        "source": ("source", "source"),
        "trade_date": ("trade_date", "trade date"),
    }
    return {name: what for name, (column, what) in fields.items() if column not in stream.filtered_fields}


def _check_selection(streams: Sequence[TopicStream], selection: Selection) -> None:
    if not streams:
        raise SetupError("the list of topics is empty; name one")
    names = [stream.name for stream in streams]
    for name, what in _missing_fields(streams[0]).items():
        if getattr(selection, name) is not None and all(name in _missing_fields(each) for each in streams):
            raise SetupError(f"the records of {' and '.join(names)} have no {what}; leave that filter out")
    for stream in streams:
        if stream.schema is None and selection.latest:
            raise SetupError(f"the records of {stream.name} have no keys; do not ask for the latest")
        if stream.schema is None and (selection.order or selection.speed or len(streams) > 1):
            raise SetupError(f"{stream.name} holds NSE's bytes; read it alone, with no order or speed")
    for position in (selection.start, selection.end):
        for at in position if isinstance(position, Mapping) else ():
            if isinstance(at, tuple) and at[0] not in names:
                raise SetupError(f"a position names {at[0]}, which is not read; use {' or '.join(names)}")


def _narrowed(stream: TopicStream, selection: Selection) -> Selection:
    """The part of a selection that concerns this topic."""
    changes: dict[str, Any] = dict.fromkeys(_missing_fields(stream))
    for name in ("start", "end"):
        if isinstance(position := getattr(selection, name), Mapping):
            named = {at if isinstance(at, tuple) else (stream.name, at): n for at, n in position.items()}
            changes[name] = {number: n for (topic, number), n in named.items() if topic == stream.name}
    return replace(selection, **changes)


def _partitions(stream: TopicStream, selection: Selection, *positions: Position | None) -> list[int]:
    numbers = set(range(stream.partitions))
    for position in positions:
        if isinstance(position, Mapping):
            if unknown := position.keys() - range(stream.partitions):
                raise SetupError(
                    f"{stream.name} has no partition {min(unknown)}; use 0 to {stream.partitions - 1}"
                )
            numbers &= position.keys()
    is_keyed = stream.name_field == "instrument" and not stream.is_own
    if selection.instruments and not selection.symbols and is_keyed:
        numbers &= {partition_of(name, stream.partitions) for name in selection.instruments}
    return sorted(numbers)


def _micros(stream: TopicStream, position: Position | None) -> int | None:
    if not isinstance(position, datetime):
        return None
    if stream.time_field is None:
        raise SetupError(f"the records of {stream.name} have no time; use start, end or an offset")
    return to_micros(position)


def _offsets(plan: ReadPlan, position: Position, *, waits: bool) -> dict[int, int]:
    kept = plan.kept
    if not isinstance(position, int | Mapping):
        return {number: span.start if position == START else span.stop for number, span in kept.items()}
    wanted = (
        {n: position[n] for n in kept} if isinstance(position, Mapping) else dict.fromkeys(kept, position)
    )
    # One offset for all partitions need only lie in one of them, since they grow unevenly.
    beyond = [offset for number, offset in wanted.items() if offset > kept[number].stop and not waits]
    outside = [offset for number, offset in wanted.items() if offset < kept[number].start]
    if isinstance(position, Mapping) or len(beyond) == len(kept):
        outside += beyond
    if outside:
        raise _outside(plan, f"offset {outside[0]}", keeping.describe_offsets(plan.stream, kept))
    return {number: offset if waits else min(offset, kept[number].stop) for number, offset in wanted.items()}


def _check_since(plan: ReadPlan, since: int, kept: Mapping[int, range], present: int) -> None:
    stream, span = plan.stream, keeping.kept_times(plan.stream, kept, plan.filter.time_of, since)
    held = keeping.describe_times(span)
    if span is None or since < span.first:
        if any(offsets.start for offsets in kept.values()):  # some records have expired
            raise _outside(plan, "the start", held)
        if span:
            plan.notices.append(f"{stream.name} has nothing so early; {held}")
    if span is None or since > span.last:
        is_bounded = plan.selection.end is not None and not plan.selection.waits
        if since > present + _SKEW or (is_bounded and stream.is_never_quiet):
            plan.miss = _outside(plan, "the start", held)
        if is_bounded:
            plan.notices.append(f"{stream.name} has nothing so late; {held}")


def _check_until(plan: ReadPlan, until: int, kept: Mapping[int, range], present: int) -> None:
    if plan.selection.waits and until > present:
        return
    span = keeping.kept_times(plan.stream, kept, plan.filter.time_of, until)
    if span and until < span.first:
        plan.miss = _outside(plan, "the end", keeping.describe_times(span))
    if until > present and (span is None or until > span.last):
        plan.notices.append(f"{plan.stream.name} has nothing so late yet; {keeping.describe_times(span)}")


def _outside(plan: ReadPlan, what: str, held: str) -> SetupError:
    return SetupError(f"{what} is outside {plan.stream.name}: {held}; choose within that, or start or end")


def _skip_earlier(plan: ReadPlan, present: int) -> None:
    """Kafka indexes the time of publishing, which comes after a record's receipt and its day's eve."""
    bounds = []
    if plan.since is not None and plan.stream.time_field == "ts_recv" and plan.filter.uses_receipt_only:
        bounds.append(plan.since - _SKEW)
    if plan.selection.trade_date:
        bounds.append(ist_micros(plan.selection.trade_date, time()) - DAY)
    if not bounds or not 0 < max(bounds) < present - _SKEW:  # a simulated day may lie in the future
        return
    spec = OffsetSpec.for_timestamp(max(bounds) // 1000)
    found = offsets(plan.stream.bus, [(plan.stream.name, number) for number in plan.kept], spec)
    for (_, number), offset in found.items():
        plan.starts[number] = max(plan.starts[number], offset if offset >= 0 else plan.kept[number].stop)
