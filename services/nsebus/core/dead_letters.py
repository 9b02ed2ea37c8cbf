"""A trade date's dead letters that have been neither repaired nor withdrawn."""

import sys
from collections.abc import Iterable, Iterator
from datetime import date
from typing import Any

from nsebus.base.clock import to_days
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import DEAD_LETTER, REPAIRS
from nsebus.bus.reading import read_topic
from nsebus.bus.records import records_of
from nsebus.bus.retractions import Retractions, read_retractions
from nsebus.bus.topic import Topic
from nsebus.codec import spans

Letter = dict[str, Any]


def outstanding(bus: Bus, source: str, day: date, before: int = sys.maxsize) -> Iterator[tuple[int, Letter]]:
    """Each with its offset, as things stood before the raw offset `before`."""
    repairs = [repair for _, repair in _of_day(bus, REPAIRS, source, day, before)]
    return left_after(_of_day(bus, DEAD_LETTER, source, day, before), repairs, read_retractions(bus))


def left_after(
    letters: Iterable[tuple[int, Letter]], repairs: Iterable[dict[str, Any]], retractions: Retractions
) -> Iterator[tuple[int, Letter]]:
    done = [(each["raw_offset"], [(s["first"], s["last"]) for s in each["recovered"]]) for each in repairs]
    for offset, letter in letters:
        at = letter["raw_offset"]
        # A repair covers only what it followed, since the offsets start again if the topic is made again.
        is_repaired = any(at < repaired_at and spans.holds(own, offset) for repaired_at, own in done)
        if not (is_repaired or retractions.covers(letter["source"], to_days(letter["trade_date"]), at)):
            yield offset, letter


def _of_day(bus: Bus, topic: Topic, source: str, day: date, before: int) -> Iterator[tuple[int, Letter]]:
    for message, record in records_of(bus, topic, read_topic(bus, bus.topic(topic.name))):
        if (record["source"], record["trade_date"]) == (source, day) and record["raw_offset"] < before:
            yield message.offset() or 0, record
