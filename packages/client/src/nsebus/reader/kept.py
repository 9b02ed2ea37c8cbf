"""What a topic still holds, for the messages that say so."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from nsebus.base.clock import to_date, to_datetime
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.reader.filter import UNREADABLE, Facts, facts_reader
from nsebus.reader.stream import TopicStream

_WINDOW = 4000
_WINDOWS = 16


class Span(NamedTuple):
    first: int
    last: int


def kept_offsets(stream: TopicStream) -> dict[int, range]:
    ranges = kept_ranges(stream.bus, [(stream.name, number) for number in range(stream.partitions)])
    return {number: span for (_, number), span in ranges.items()}


def describe_offsets(stream: TopicStream, kept: Mapping[int, range]) -> str:
    if stream.partitions == 1:
        return f"it keeps offsets {kept[0].start} to {kept[0].stop}"
    spans = (f"{span.start} to {span.stop} in partition {number}" for number, span in kept.items())
    return f"it keeps offsets {', '.join(spans)}"


def kept_times(
    stream: TopicStream, kept: Mapping[int, range], time_of: Callable[[Facts], int | None], looking_for: int
) -> Span | None:
    """The times seen, once they surround `looking_for` or the search ends. None if there is no record."""
    span = None
    for window in _samples(stream, kept):
        times = [*(span or ()), *filter(None, map(time_of, window))]
        if times:
            span = Span(min(times), max(times))
            if span.first <= looking_for <= span.last:
                break
    return span


def describe_times(span: Span | None) -> str:
    if span is None:
        return "it holds no records"
    return f"it keeps {to_datetime(span.first).isoformat()} to {to_datetime(span.last).isoformat()}"


def describe_dates(stream: TopicStream) -> str:
    days = {facts[3] for window in _samples(stream, kept_offsets(stream)) for facts in window}
    known = sorted(day for day in days if day is not None)
    if known:
        return f"it keeps trade dates {to_date(known[0])} to {to_date(known[-1])}"
    return "it holds no records"


def _samples(stream: TopicStream, kept: Mapping[int, range]) -> Iterator[list[Facts]]:
    """All of a small topic; of a large one both ends, then stretches between, where a back-fill may lie."""
    read_facts = facts_reader(stream)
    longest = max(map(len, kept.values()), default=0)
    windows = min(_WINDOWS, -(-longest // _WINDOW))
    for window in sorted(range(windows), key=lambda n: 0 < n < windows - 1):
        ranges = {}
        for number, span in kept.items():
            skipped = max(0, len(span) - _WINDOW) * window // max(1, windows - 1)
            ranges[stream.name, number] = span[skipped : skipped + _WINDOW]
        found = []
        for message in read_ranges(stream.bus, ranges):
            with suppress(*UNREADABLE):
                found.append(read_facts(message))
        yield found
