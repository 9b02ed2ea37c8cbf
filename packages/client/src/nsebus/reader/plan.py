"""Turns a selection into archived days, offsets and a filter, refusing what cannot be given whole."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from functools import cache, cached_property
from typing import Any

from confluent_kafka.admin import OffsetSpec

from nsebus.base.clock import (
    DAY,
    IST_OFFSET,
    MINUTE,
    Clock,
    ist_micros,
    now,
    to_days,
    to_micros,
    trade_date_at,
)
from nsebus.base.errors import SetupError
from nsebus.bus.catalogue import is_dated, is_table
from nsebus.bus.day_index import SourceDay
from nsebus.bus.reading import offsets, published_since
from nsebus.bus.retractions import Retractions, read_retractions
from nsebus.reader import kept as keeping
from nsebus.reader.day_plan import DayPlan
from nsebus.reader.days import DayCatalogue, IncompleteDay, TopicDays, from_first_whole, refusal
from nsebus.reader.filter import RecordFilter
from nsebus.reader.selection import END, EVENT, START, Position, Selection, dates_between, parse_position
from nsebus.reader.stream import TopicStream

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
    days: TopicDays | None = None
    """Set if the selection is a range of days."""
    archived: list[DayPlan] = field(default_factory=list)
    """The days that Kafka does not have whole. They come first, from the archive."""
    passed_over: dict[SourceDay, dict[int, range]] = field(default_factory=dict)
    """What Kafka still has of the days that are not read from it."""
    day_ends: dict[SourceDay, dict[int, range]] = field(default_factory=dict)
    """Where each of the other days lies."""
    incomplete: list[IncompleteDay] = field(default_factory=list)
    """What a partial read lacks."""

    @cached_property
    def filter(self) -> RecordFilter:
        times = self.since, self.until
        return RecordFilter(self.stream, self.selection, times, self.retractions, self.passed_over)

    @property
    def gives_latest(self) -> bool:
        """Whether, of what is there at first, it gives only each key's current value."""
        ends = self.selection.end is not None and not self.selection.versions
        return self.selection.latest or (ends and self.stream.topic.compacted)

    @property
    def leaves_out_withdrawn(self) -> bool:
        return self.stream.can_be_withdrawn and not self.selection.withdrawn

    def refresh_retractions(self) -> bool:
        """Says whether there is a new one."""
        stream = self.stream
        known = self.retractions.last
        self.retractions.last = read_retractions(stream.bus, stream.prefix, raw=stream.schema is None).last
        return self.retractions.last != known


def make_plan(
    stream: TopicStream, selection: Selection, *, catalogue: DayCatalogue | None = None
) -> ReadPlan:
    return make_plans([stream], selection, catalogue=catalogue)[0]


def make_plans(
    streams: Sequence[TopicStream],
    selection: Selection,
    *,
    resuming: bool = False,
    catalogue: DayCatalogue | None = None,
    clock: Clock = now,
) -> list[ReadPlan]:
    """A plan for each topic. A filter applies to the topics whose records have its field.

    `resuming` says that a group's offsets will replace the start, which may have expired since.
    """
    check_selection(streams, selection)

    @cache
    def catalogue_of(prefix: str) -> DayCatalogue:
        return catalogue or DayCatalogue.of(streams[0].bus, prefix)

    plans = [_plan(each, _narrowed(each, selection), resuming, catalogue_of, clock) for each in streams]
    if plans[0].miss and all(plan.miss for plan in plans):
        raise plans[0].miss
    return plans


def _plan(
    stream: TopicStream,
    selection: Selection,
    resuming: bool,
    catalogue_of: Callable[[str], DayCatalogue],
    clock: Clock,
) -> ReadPlan:
    day = selection.trade_date or trade_date_at(clock())
    start = parse_position(selection.start, day)
    end = None if selection.end is None else parse_position(selection.end, day)
    is_judged = not (selection.kafka_only or stream.is_own)
    days = None
    if is_judged and not resuming and is_dated(stream.topic) and _is_range_of_days(selection, start, end):
        days = catalogue_of(stream.prefix).topic(stream)
        # A topic that is all in Kafka is read from end to end, wherever its days lie.
        is_elsewhere = days.sizes or any(span.start for span in days.kafka.kept.values())
        days.surveys = bool(is_elsewhere or selection.trade_date or stream.topic.compacted)
    kept = days.kafka.kept if days else keeping.kept_offsets(stream)
    numbers = _partitions(stream, selection, start, end)
    plan = ReadPlan(stream, selection, {number: kept[number] for number in numbers}, days=days)
    plan.since = _micros(stream, start)
    plan.until = _micros(stream, end)
    if plan.since is not None and plan.until is not None and plan.since > plan.until:
        raise SetupError("the range ends before it starts; exchange its two times")
    if (
        is_judged
        and is_table(stream.topic)
        and (selection.latest or end is not None)
        and not selection.partial
    ):
        catalogue_of(stream.prefix).check_restored(stream.topic.name)
    if days:
        _plan_days(plan, days)
    is_in_kafka = not (plan.archived or plan.incomplete)
    if plan.since is not None and not resuming and is_in_kafka:
        _check_since(plan, plan.since, kept, clock())
    plan.starts = _offsets(plan, START if resuming or plan.since is not None else start, waits=False)
    if plan.until is not None:
        if is_in_kafka:
            _check_until(plan, plan.until, kept, clock())
        if not (selection.waits and plan.until > clock()):
            plan.stops = _offsets(plan, END, waits=False)
    elif end is not None:
        plan.stops = _offsets(plan, end, waits=selection.waits)
        if any(plan.stops[number] < plan.starts[number] for number in numbers):
            raise SetupError("the range ends before it starts; exchange its two ends")
    if days and selection.trade_date and plan.stops is not None and not days.surveyed:
        _keep_to_days(plan, plan.stops)
    else:
        _skip_earlier(plan, clock())
    if plan.leaves_out_withdrawn and days and plan.stops is not None:
        plan.retractions.last = dict(days.retractions.last)  # those that its days were judged by
    elif plan.leaves_out_withdrawn:
        plan.refresh_retractions()
    return plan


def _is_range_of_days(selection: Selection, start: Position, end: Position | None) -> bool:
    """An offset, or the start with no end, is a place in Kafka."""
    if isinstance(end, int | Mapping):
        return False
    return isinstance(start, datetime) or (start == START and bool(selection.trade_date or end))


def _plan_days(plan: ReadPlan, days: TopicDays) -> None:
    selection = plan.selection
    dates = dates_between(plan.since, plan.until)
    if selection.trade_date:
        dates = range(to_days(selection.trade_date), to_days(selection.trade_date) + 1)
    # A day that was loaded later was received outside its own date.
    is_by_receipt = (
        plan.stream.time_field != "start" and selection.order != EVENT and not selection.trade_date
    )
    every = days.plans(
        lambda day: selection.source in (None, day.source) and (is_by_receipt or day[1] in dates)
    )
    chosen: Sequence[DayPlan] = [day for day in every if day.day.trade_date in dates]
    if plan.since is None and not selection.trade_date:
        chosen = from_first_whole(chosen, is_never_quiet=plan.stream.is_never_quiet)
    elif is_by_receipt and plan.since is not None and (plan.since + IST_OFFSET) % DAY:  # a time, and no date
        chosen = [
            *_cut_since(plan, days, [day for day in every if day.day.trade_date < dates.start]),
            *chosen,
        ]
    plan.incomplete = days.incomplete(chosen)
    if plan.incomplete and not selection.partial:
        raise refusal(plan.incomplete)
    wanted = {day.day for day in chosen}
    for day in every:
        offsets = days.kafka.remainder([*day.held, *day.news, *map(days.kafka.closed, day.facts.spans)])
        is_wanted = day.day in wanted or (day.day.trade_date not in dates and not day.lack)
        if is_wanted and (day.is_in_kafka or not day.file):
            plan.day_ends[day.day] = offsets
            continue
        if is_wanted and (day.day in wanted or _may_have_been_received(day, plan)):
            plan.archived.append(day)
        if offsets:
            plan.passed_over[day.day] = offsets


def _cut_since(plan: ReadPlan, days: TopicDays, earlier: Sequence[DayPlan]) -> list[DayPlan]:
    """Of these days, those that are not whole, though they were still being loaded at the plan's start."""
    left = [(day, days.kafka.remainder(day.news)) for day in earlier if day.lack]
    kept = {(plan.stream.name, number): days.kafka.kept[number] for _, own in left for number in own}
    since = published_since(plan.stream.bus, kept, plan.since or 0) if kept else {}
    return [
        day for day, own in left if any(at.stop > since[plan.stream.name, n].start for n, at in own.items())
    ]


def _may_have_been_received(day: DayPlan, plan: ReadPlan) -> bool:
    first, last = (day.file and day.file.received) or (0, 0)
    return bool(last and last >= (plan.since or 0) and first < (plan.until or last + 1)) or bool(day.news)


def _keep_to_days(plan: ReadPlan, stops: dict[int, int]) -> None:
    for number in plan.kept:
        spans = [own[number] for own in plan.day_ends.values() if number in own]
        plan.starts[number] = min((span.start for span in spans), default=stops[number])
        stops[number] = max((span.stop for span in spans), default=stops[number])


def _missing_fields(stream: TopicStream) -> dict[str, str]:
    """The filters that cannot apply to the topic, each with the field that its records lack."""
    fields = {
        "instruments": (stream.name_field, "instrument"),
        "symbols": (stream.symbol_field, "symbol"),
        "source": ("source", "source"),
        "trade_date": ("trade_date", "trade date"),
    }
    return {name: what for name, (column, what) in fields.items() if column not in stream.filtered_fields}


def check_selection(streams: Sequence[TopicStream], selection: Selection) -> None:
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
        position = getattr(selection, name)
        if isinstance(position, Mapping):
            named = {at if isinstance(at, tuple) else (stream.name, at): n for at, n in position.items()}
            changes[name] = {number: n for (topic, number), n in named.items() if topic == stream.name}
    return replace(selection, **changes)


def _partitions(stream: TopicStream, selection: Selection, *positions: Position | None) -> list[int]:
    numbers = set(stream.partitions_with(selection))
    for position in positions:
        if isinstance(position, Mapping):
            unknown = position.keys() - range(stream.partitions)
            if unknown:
                raise SetupError(
                    f"{stream.name} has no partition {min(unknown)}; use 0 to {stream.partitions - 1}"
                )
            numbers &= position.keys()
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
    stream = plan.stream
    span = keeping.kept_times(plan.stream, kept, plan.filter.time_of, since)
    held = keeping.describe_times(span)
    if span is None or since < span.first:
        if not plan.days and any(offsets.start for offsets in kept.values()):  # some have expired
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
