"""Reads the ends of topics, so that the time taken does not grow with their size."""

from dataclasses import fields
from datetime import datetime
from itertools import chain, groupby, islice
from operator import itemgetter

from nsebus.base.clock import to_datetime, to_micros
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import DEAD_LETTER
from nsebus.bus.reading import kept_ranges, published_since, read_ranges
from nsebus.bus.records import records_of
from nsebus.bus.status import STATUS
from nsebus.diagnostics.status.report import DeadLetters, Receiver

STATUS_RECORDS = 20_000
DEAD_LETTER_RECORDS = 2_000


def newest_receivers(bus: Bus) -> dict[str, list[Receiver]]:
    """By source. Compaction leaves a long-dead receiver at the start, and the others are at the end."""
    at = bus.topic(STATUS.name), 0
    kept = kept_ranges(bus, [at])[at]
    start = islice(read_ranges(bus, {at: kept[:-STATUS_RECORDS]}), STATUS_RECORDS)
    messages = chain(start, read_ranges(bus, {at: kept[-STATUS_RECORDS:]}))
    last = {message.key(): record for message, record in records_of(bus, STATUS, messages)}
    records = sorted(last.values(), key=itemgetter("source", "receiver"))
    return {
        source: [Receiver(**{f.name: record[f.name] for f in fields(Receiver)}) for record in own]
        for source, own in groupby(records, itemgetter("source"))
    }


def dead_letters_since(bus: Bus, moment: datetime) -> dict[str, DeadLetters]:
    """By source."""
    at = bus.topic(DEAD_LETTER.name), 0
    recent = published_since(bus, kept_ranges(bus, [at]), to_micros(moment))[at]
    found: dict[str, DeadLetters] = {}
    for message, letter in records_of(
        bus, DEAD_LETTER, read_ranges(bus, {at: recent[-DEAD_LETTER_RECORDS:]})
    ):
        source, reason = letter["source"], letter["reason"]
        counts = found[source].by_reason if source in found else {}
        found[source] = DeadLetters(
            counts | {reason: counts.get(reason, 0) + 1},
            letter["explanation"],
            to_datetime(message.timestamp()[1] * 1000),
            uncounted=len(recent) > DEAD_LETTER_RECORDS,
        )
    return found
