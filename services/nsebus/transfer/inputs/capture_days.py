"""Finds the trade dates in captures: each starts where the numbering restarts, and its stamps name it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date

from nsebus.base.errors import DataError
from nsebus.base.settings import Source
from nsebus.codec.frames import Message, framing_of
from nsebus.codec.recognition import Recogniser
from nsebus.codec.stamps import Stamps, stamp_in

_LONGEST_STRIDE = 256
_REMEMBERED = 256


@dataclass
class NumberingRun:
    """A stretch of the captures in which the numbering does not start again."""

    start: int
    """Its first batch, counted over all the captures."""
    first_number: int
    starts_file: bool
    stamps: Stamps = field(default_factory=Stamps)
    trade_date: date | None = None


class SegmentFinder:
    """Inflating every batch would halve the speed of a load, so the later ones of a segment are sampled."""

    def __init__(self, source: Source) -> None:
        self.segments: list[NumberingRun] = []
        self.batches = 0
        self._source = source
        self._framing = framing_of(source.feed)
        self._recognise = Recogniser(source.feed, source)
        self._last_number = 0
        self._is_new_file = False
        self._first_stamped: set[bytes] = set()

    def read(self, capture: Iterable[bytes]) -> None:
        self._is_new_file = True
        held: list[bytes] = []
        with suppress(DataError):  # reported when the capture is loaded
            for batch in capture:
                held.append(batch)
                age = self.batches - self.segments[-1].start if self.segments else 0
                if self._is_new_file or len(held) > min(age // 64, _LONGEST_STRIDE):
                    self._sample(held)
                    held = []
        for batch in held:
            self._sample([batch])

    def _sample(self, batches: list[bytes]) -> None:
        """Takes the last batch for them all, unless something has happened among them."""
        messages = list(self._numbered(batches[-1]))
        if len(batches) > 1 and messages and self._starts_segment(messages[0]):
            for batch in batches:
                self._sample([batch])
            return
        if len(batches) > 1 and not messages:
            self._sample(batches[:-1])
            self.batches += 1
            return
        if messages:
            if self._starts_segment(messages[0]):
                self.segments.append(NumberingRun(self.batches, messages[0].sequence, self._is_new_file))
                self._first_stamped.clear()
            self._is_new_file = False
            self._last_number = messages[-1].sequence
            self._count_stamps(messages, len(batches))
        self.batches += len(batches)

    def _starts_segment(self, message: Message) -> bool:
        if self._is_new_file:
            return not self.segments or message.sequence != self._last_number + 1
        # A capture of two multicast groups holds each message twice. A master may be the same on two days.
        has_fallen = message.sequence <= (self._last_number + 1) // 2
        return has_fallen and message.wire not in self._first_stamped

    def _count_stamps(self, messages: list[Message], batches: int) -> None:
        sample, weight = (messages, 1) if batches == 1 else (messages[-1:], batches * len(messages))
        for message in sample:
            layout = self._recognise(message).layout
            is_intact = self._source.checksum == "warn" or message.checksum_holds
            if layout and "ts_event" in layout.cells and is_intact:
                stamp = stamp_in(layout, message.data[layout.span("ts_event")])
                if stamp:
                    self.segments[-1].stamps[stamp] += weight
                if stamp and len(self._first_stamped) < _REMEMBERED:
                    self._first_stamped.add(message.wire)

    def _numbered(self, batch: bytes) -> Iterator[Message]:
        control = self._source.spec.batches.control_codes
        with suppress(DataError):
            for message in self._framing.messages(self._framing.resized(batch)):
                if message.sequence and message.is_terminated and message.code not in control:
                    yield message


def date_the_rest(segments: Sequence[NumberingRun]) -> None:
    """Gives each undated segment a neighbour's date.

    One that starts from 1 holds the master of the day that follows. Any other is the end of the day before.
    """
    dates = [segment.trade_date for segment in segments]
    for at, segment in enumerate(segments):
        before = (dates[other] for other in range(at - 1, -1, -1))
        after = (dates[other] for other in range(at + 1, len(dates)))
        first, second = (after, before) if segment.first_number == 1 else (before, after)
        segment.trade_date = dates[at] or next(filter(None, first), None) or next(filter(None, second), None)
