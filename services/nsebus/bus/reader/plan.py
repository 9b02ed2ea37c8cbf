"""Turns a selection into offsets and a filter, refusing what lies outside what the topic keeps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, time

from confluent_kafka import Message
from confluent_kafka.admin import OffsetSpec

from nsebus.base.clock import DAY, MINUTE, Clock, ist_micros, now, to_days, to_micros, trade_date_at
from nsebus.base.errors import DataError, SetupError
from nsebus.bus.reader import kept as keeping
from nsebus.bus.reader.selection import END, START, Position, Selection, parse_position
from nsebus.bus.reader.stream import TopicStream
from nsebus.bus.reading import offsets
from nsebus.codec.naming import partition_of

_SKEW = 10 * MINUTE
"""How far a receiver's clock may run ahead of a decoder's."""


@dataclass
class ReadPlan:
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

    def filter(self) -> Callable[[Message], bool] | None:
        """None if every record in the offsets is wanted."""
        instruments, source = self.selection.instruments, self.selection.source
        day = to_days(self.selection.trade_date) if self.selection.trade_date else None
        since, until = self.since, self.until
        if all(condition is None for condition in (instruments, source, day, since, until)):
            return None
        read_facts = keeping.facts_reader(self.stream)

        def wanted(message: Message) -> bool:
            try:
                its_name, its_source, its_day, at = read_facts(message)
            except DataError:  # whoever decodes it will say so, unless it has no header to go by
                return self.stream.schema is not None
            return (
                (instruments is None or its_name in instruments)
                and (source is None or its_source == source)
                and (day is None or its_day == day)
                and (since is None or (at is not None and at >= since))
                and (until is None or (at is not None and at < until))
            )

        return wanted


def make_plan(
    stream: TopicStream, selection: Selection, *, resuming: bool = False, clock: Clock = now
) -> ReadPlan:
    """`resuming` says that a group's offsets will replace the start, which may have expired since."""
    _check_filters(stream, selection)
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
    return plan


def _check_filters(stream: TopicStream, selection: Selection) -> None:
    for wanted, column, what in (
        (selection.instruments, stream.name_field, "instrument"),
        (selection.source, "source", "source"),
        (selection.trade_date, "trade_date", "trade date"),
    ):
        if wanted is not None and column not in stream.fields:
            raise SetupError(f"the records of {stream.name} have no {what}; leave that filter out")
    if selection.instruments is not None and not selection.instruments:
        raise SetupError("the list of instruments is empty; name one, or leave it out to get all")
    if selection.latest and stream.schema is None:
        raise SetupError(f"the records of {stream.name} have no keys; do not ask for the latest")


def _partitions(stream: TopicStream, selection: Selection, *positions: Position | None) -> list[int]:
    numbers = set(range(stream.partitions))
    for position in positions:
        if isinstance(position, Mapping):
            if unknown := position.keys() - range(stream.partitions):
                raise SetupError(
                    f"{stream.name} has no partition {min(unknown)}; use 0 to {stream.partitions - 1}"
                )
            numbers &= position.keys()
    if selection.instruments and stream.name_field == "instrument":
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
    stream, span = plan.stream, keeping.kept_times(plan.stream, kept, since)
    held = keeping.describe_times(span)
    if span is None or since < span.first:
        retention = keeping.retention_micros(stream)
        # The morning of a back-filled day is older than the retention, and yet nothing of it is lost.
        too_old = retention and since < present - retention and (span is None or since < span.first - DAY)
        if too_old or any(offsets.start for offsets in kept.values()):
            raise _outside(plan, "the start", held)
        if span:
            plan.notices.append(f"{stream.name} has nothing so early; {held}")
    if span is None or since > span.last:
        is_bounded = plan.selection.end is not None and not plan.selection.waits
        if since > present + _SKEW or (is_bounded and stream.is_never_quiet):
            raise _outside(plan, "the start", held)
        if is_bounded:
            plan.notices.append(f"{stream.name} has nothing so late; {held}")


def _check_until(plan: ReadPlan, until: int, kept: Mapping[int, range], present: int) -> None:
    if plan.selection.waits and until > present:
        return
    span = keeping.kept_times(plan.stream, kept, until)
    if span and until < span.first:
        raise _outside(plan, "the end", keeping.describe_times(span))
    if until > present and (span is None or until > span.last):
        plan.notices.append(f"{plan.stream.name} has nothing so late yet; {keeping.describe_times(span)}")


def _outside(plan: ReadPlan, what: str, held: str) -> SetupError:
    return SetupError(f"{what} is outside {plan.stream.name}: {held}; choose within that, or start or end")


def _skip_earlier(plan: ReadPlan, present: int) -> None:
    """Kafka indexes the time of publishing, which comes after a record's receipt and its day's eve."""
    bounds = []
    if plan.since is not None and plan.stream.time_field == "ts_recv":
        bounds.append(plan.since - _SKEW)
    if plan.selection.trade_date:
        bounds.append(ist_micros(plan.selection.trade_date, time()) - DAY)
    if not bounds or not 0 < max(bounds) < present - _SKEW:  # a simulated day may lie in the future
        return
    spec = OffsetSpec.for_timestamp(max(bounds) // 1000)
    found = offsets(plan.stream.bus, [(plan.stream.name, number) for number in plan.kept], spec)
    for (_, number), offset in found.items():
        plan.starts[number] = max(plan.starts[number], offset if offset >= 0 else plan.kept[number].stop)
