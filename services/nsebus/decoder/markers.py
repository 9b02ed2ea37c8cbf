"""What a decoder does at the marker that `nsebus retract` or `nsebus repair` puts on a raw topic. Pure."""

from collections.abc import Iterator
from datetime import date
from itertools import islice
from typing import Protocol

from nsebus.bus.notices import REPAIRS, RETRACTIONS
from nsebus.bus.raw import Action, Raw
from nsebus.codec import spans
from nsebus.codec.spans import Span
from nsebus.core.dead_letters import Letter
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.recovery import Recovery

MAX_LETTERS = 200_000
"""For one repair, which holds them in memory."""
_SPANS_PER_RECORD = 20_000

Steps = Iterator[bool | None]
"""Work that pauses. None ends a slice, which every worker counts alike. True only lets others go on."""


class History(Protocol):
    """What has gone before a marker."""

    def is_published_before(self, offset: int) -> bool:
        """Whether every shard has committed all that came before this offset of the raw topic."""

    def dead_letters(self, trade_date: date, before: int) -> Iterator[tuple[int, Letter]]:
        """Those still outstanding at that `raw_offset`, each with its own offset."""

    def raws(self, offsets: range) -> Iterator[Raw]:
        """The raw records that are still kept among these."""


def apply_marker(decoder: SourceDecoder, marker: Raw, history: History) -> Steps:
    """All that it publishes has the marker's `raw_offset`, so that a source's never falls."""
    receipt, outlet, at = marker.receipt, decoder.outlet, decoder.raw_offset_base + marker.offset
    if receipt.action is Action.RETRACT:
        decoder.state.withdraw(receipt.trade_date)
        outlet.announce(RETRACTIONS, receipt, raw_offset=at, republished=False)
        return
    recovered: list[Span] = []
    if receipt.action is Action.REPAIR:
        yield from _recover(decoder, marker, history, recovered)
    else:
        yield from _republish(decoder, marker, history)
    for start in range(0, len(recovered) or 1, _SPANS_PER_RECORD):
        part = [{"first": first, "last": last} for first, last in recovered[start:][:_SPANS_PER_RECORD]]
        outlet.announce(REPAIRS, receipt, raw_offset=at, recovered=part)


def offsets_of_day(decoder: SourceDecoder, trade_date: date, stop: int) -> range:
    """Where in the raw topic the date's records lie, as far as is known."""
    day, base = decoder.known_day(trade_date), decoder.raw_offset_base
    if day is None or day.first_raw_offset is None:
        return range(stop)
    return range(max(0, day.first_raw_offset - base), max(0, day.last_raw_offset + 1 - base))


def _republish(decoder: SourceDecoder, marker: Raw, history: History) -> Steps:
    day, outlet, at = marker.receipt.trade_date, decoder.outlet, decoder.raw_offset_base + marker.offset
    offsets = offsets_of_day(decoder, day, marker.offset)
    if marker.data.isdigit():
        offsets = range(int(marker.data), marker.offset)
    elif not offsets.start:  # a day that was retracted or forgotten has no known start
        for raw in history.raws(offsets):
            if raw.receipt.trade_date == day and raw.receipt.action is Action.RETRACT:
                offsets = range(raw.offset + 1, offsets.stop)
            yield True
    decoder.state.withdraw(day)
    outlet.announce(RETRACTIONS, marker.receipt, raw_offset=at - 1, republished=True)
    yield None
    outlet.repairing_at = at
    for raw in history.raws(offsets):
        # A copy begins with the Snapshot master that was in use, which may be of an earlier date.
        is_copy = raw.receipt.action is Action.COPY and marker.data.isdigit()
        is_wanted = is_copy or _is_data_of(raw, day)
        if is_wanted:
            yield from decoder.decode(raw)
        yield None if is_wanted else True
    outlet.repairing_at = None


def _recover(decoder: SourceDecoder, marker: Raw, history: History, recovered: list[Span]) -> Steps:
    while not history.is_published_before(marker.offset):  # so that every worker reads the same letters
        yield True
    day, at = marker.receipt.trade_date, decoder.raw_offset_base + marker.offset
    recovery = Recovery(
        decoder, decoder.known_day(day), at, islice(history.dead_letters(day, at), MAX_LETTERS)
    )
    offsets = offsets_of_day(decoder, day, marker.offset) if recovery.has_files else recovery.offsets
    for raw in history.raws(offsets):
        if _is_data_of(raw, day):
            yield from recovery.take(raw)
        yield True
    for offset in sorted(recovery.recovered):
        spans.add(recovered, offset)


def _is_data_of(raw: Raw, trade_date: date) -> bool:
    return raw.receipt.trade_date == trade_date and raw.receipt.action in (None, Action.COPY)
