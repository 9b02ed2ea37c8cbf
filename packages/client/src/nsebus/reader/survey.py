"""Finds the days in a stretch of a topic by reading it, where the day index does not speak."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import date
from itertools import chain

from confluent_kafka import Message

from nsebus.base.clock import to_days
from nsebus.base.errors import SetupError
from nsebus.bus.catalogue import RAW
from nsebus.bus.checkpoints import read_checkpoints
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import OffsetSpan, SourceDay, day_of_bar
from nsebus.bus.reading import read_ranges
from nsebus.bus.retractions import Retractions
from nsebus.bus.topic import Topic
from nsebus.feeds.catalogue import SPECS
from nsebus.reader.day_plan import KeptOffsets
from nsebus.reader.decoding import STRAY, describe_place
from nsebus.reader.filter import facts_reader
from nsebus.reader.stream import TopicStream


def survey(
    stream: TopicStream,
    kafka: KeptOffsets,
    stretch: Mapping[int, range],
    retractions: Retractions,
    *,
    from_start: bool = False,
) -> dict[SourceDay, list[OffsetSpan]]:
    """If the stretch has lost its start, each source's earliest day is taken to have begun there."""
    kept = {
        n: range(max(0 if from_start else span.start, kafka.kept[n].start), span.stop)
        for n, span in stretch.items()
    }
    firsts: dict[tuple[SourceDay, int], Message] = {}
    stops: dict[tuple[SourceDay, int], int] = {}
    for day, message in _dated(stream, kept, retractions):
        place = day, message.partition() or 0
        firsts.setdefault(place, message)
        stops[place] = (message.offset() or 0) + 1
    found: defaultdict[SourceDay, list[OffsetSpan]] = defaultdict(list)
    earliest: dict[str, SourceDay] = {}
    for (day, number), first in sorted(firsts.items(), key=lambda each: (each[1].timestamp()[1], each[0])):
        earliest.setdefault(day.source, day)
        found[day].append(OffsetSpan(kafka.topic_id, number, first.offset() or 0, stops[day, number]))
    for day in earliest.values():
        found[day] += expired_spans(kafka, stretch)
    return found


def expired_spans(kafka: KeptOffsets, stretch: Mapping[int, range]) -> list[OffsetSpan]:
    stops = {number: min(span.stop, kafka.kept[number].start) for number, span in stretch.items()}
    return [
        OffsetSpan(kafka.topic_id, n, span.start, stops[n])
        for n, span in stretch.items()
        if span.start < stops[n]
    ]


def decoded_days(bus: Bus, topic: Topic) -> set[SourceDay]:
    """Each day that the decoders remember, of the sources that feed this topic."""
    found = set()
    for source, saved in read_checkpoints(bus, bus.sources(), [0]).items():
        checkpoint = saved.get(0)
        state = json.loads(checkpoint.state) if checkpoint and checkpoint.state else {}
        spec = SPECS.get(state.get("feed") or "")
        own = {RAW + source, *(layout.topic for layout in spec.messages.values())} if spec else set()
        if topic.name in own or (spec and spec.market and topic.compacted):
            dropped = (range(first, last + 1) for first, last in state["dropped"])
            dates = [*map(date.fromisoformat, state["days"]), *map(date.fromordinal, chain(*dropped))]
            found |= {SourceDay(source, to_days(each)) for each in dates}
    return found


def _dated(
    stream: TopicStream, ranges: Mapping[int, range], retractions: Retractions
) -> Iterator[tuple[SourceDay, Message]]:
    read_facts = facts_reader(stream)
    for message in read_ranges(stream.bus, {(stream.name, n): span for n, span in ranges.items()}):
        try:
            if message.value() is None and stream.topic.compacted:
                yield day_of_bar(message.key() or b""), message
                continue
            _, _, source, trade_date, _, _, raw_offset = read_facts(message)
        except (*STRAY, ValueError):
            continue  # it belongs to no day
        except SetupError as error:
            raise SetupError(f"{describe_place(message)} cannot be read: {error}") from None
        if not (retractions.last and retractions.covers(source, trade_date, raw_offset)):
            yield SourceDay(source, trade_date), message
