"""What a topic still holds, for the messages that say so."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from confluent_kafka import KafkaException, Message
from confluent_kafka.admin import ConfigResource

from nsebus.base.clock import to_date, to_datetime, to_days
from nsebus.base.errors import DataError
from nsebus.bus.raw import raw_of
from nsebus.bus.reader.decoding import row_decoder
from nsebus.bus.reader.stream import TopicStream
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.bus.rights import is_refusal

_WINDOW = 4000
_WINDOWS = 16

Facts = tuple[str | None, str | None, int | None, int | None]
"""What filters look at: a record's instrument, source, trade date in days and time in microseconds."""


class Span(NamedTuple):
    first: int
    last: int


def facts_reader(stream: TopicStream) -> Callable[[Message], Facts]:
    """It raises DataError on a record that nsebus did not write."""
    if stream.schema is None:
        return _raw_facts
    names = (stream.name_field or "-name", "source", "trade_date", stream.time_field or "-time")
    decode = row_decoder(stream, names, native=True)
    return lambda message: decode(message.value() or b"")


def _raw_facts(message: Message) -> Facts:
    receipt = raw_of(message).receipt
    return None, None, to_days(receipt.trade_date), receipt.ts_recv


def kept_offsets(stream: TopicStream) -> dict[int, range]:
    ranges = kept_ranges(stream.bus, [(stream.name, number) for number in range(stream.partitions)])
    return {number: span for (_, number), span in ranges.items()}


def describe_offsets(stream: TopicStream, kept: Mapping[int, range]) -> str:
    if stream.partitions == 1:
        return f"it keeps offsets {kept[0].start} to {kept[0].stop}"
    spans = (f"{span.start} to {span.stop} in partition {number}" for number, span in kept.items())
    return f"it keeps offsets {', '.join(spans)}"


def kept_times(stream: TopicStream, kept: Mapping[int, range], looking_for: int) -> Span | None:
    """The times seen, once they surround `looking_for` or the search ends. None if there is no record."""
    span = None
    for window in _samples(stream, kept):
        if times := [*(span or ()), *(facts[3] for facts in window if facts[3] is not None)]:
            span = Span(min(times), max(times))
            if span.first <= looking_for <= span.last:
                break
    return span


def describe_times(span: Span | None) -> str:
    if span is None:
        return "it holds no records"
    return f"it keeps {to_datetime(span.first).isoformat()} to {to_datetime(span.last).isoformat()}"


def describe_dates(stream: TopicStream) -> str:
    days = {facts[2] for window in _samples(stream, kept_offsets(stream)) for facts in window}
    if known := sorted(day for day in days if day is not None):
        return f"it keeps trade dates {to_date(known[0])} to {to_date(known[-1])}"
    return "it holds no records"


def retention_micros(stream: TopicStream) -> int | None:
    """None where records are kept for ever, or this user lacks DescribeConfigs and may not know."""
    resource = ConfigResource("topic", stream.name)
    try:
        config = stream.bus.admin.describe_configs([resource])[resource].result()
    except KafkaException as error:
        if is_refusal(error.args[0]):
            return None
        raise
    milliseconds = int(config["retention.ms"].value)
    return milliseconds * 1000 if milliseconds >= 0 and "delete" in config["cleanup.policy"].value else None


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
            with suppress(DataError):
                found.append(read_facts(message))
        yield found
