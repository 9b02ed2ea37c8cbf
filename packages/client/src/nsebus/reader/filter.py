"""Decides, record by record, what a selection takes from the offsets that are read."""

import re
import sys
from collections.abc import Callable, Mapping
from datetime import time

from confluent_kafka import Message

from nsebus.avro.framing import FRAME_SIZE
from nsebus.base.clock import DAY, ist_micros, to_days
from nsebus.base.errors import DataError, SetupError
from nsebus.bus.catalogue import RAW
from nsebus.bus.day_index import SourceDay
from nsebus.bus.raw import raw_of
from nsebus.bus.retractions import Retractions
from nsebus.reader.decoding import Row, row_decoder
from nsebus.reader.selection import EVENT, Selection
from nsebus.reader.stream import TopicStream

Facts = tuple[str | None, str | None, str, int, int | None, int | None, int]
"""What filters look at: instrument, symbol, source, trade date, receipt, exchange's time and raw offset.
Dates are in days and times in microseconds."""
UNREADABLE = (DataError, SetupError)

ARCHIVED = 2**31 - 1
"""In place of the partition of a message that comes from the archive."""

_DAY_TURNS = time(4)
_SEARCHED_NAMES = 16


def facts_reader(stream: TopicStream) -> Callable[[Message], Facts]:
    """It raises one of UNREADABLE on a record that this release cannot read."""
    if stream.schema is None:
        source = stream.topic.name.removeprefix(RAW)

        def raw_facts(message: Message) -> Facts:
            receipt, _, offset = raw_of(message)
            offset = sys.maxsize if message.partition() == ARCHIVED else offset  # it has none, and stands
            return None, None, source, to_days(receipt.trade_date), receipt.ts_recv, None, offset

        return raw_facts
    symbol = stream.symbol_field or "-symbol"
    received = stream.time_field or "-time"
    names: tuple[str, ...] = (
        "instrument",
        symbol,
        "source",
        "trade_date",
        received,
        "ts_event",
        "raw_offset",
    )
    names = tuple(name if name in stream.filtered_fields else f"-{name}" for name in names)
    decode = row_decoder(stream, names, native=True)

    def spread_facts(message: Message) -> Row:
        instrument, leg, *rest = decode(message.value() or b"")
        return instrument, leg["symbol"], *rest

    return spread_facts if symbol == "leg1" else lambda message: decode(message.value() or b"")


class RecordFilter:
    """The conditions on one topic's records. An unreadable record passes, so that its decoder reports it."""

    def __init__(
        self,
        stream: TopicStream,
        selection: Selection,
        times: tuple[int | None, int | None],
        retractions: Retractions,
        passed_over: Mapping[SourceDay, Mapping[int, range]] | None = None,
    ) -> None:
        """`passed_over` has days to leave out, each with the offsets at which it lies."""
        self.withdrawn = 0
        """How many records were left out only because of a retraction."""
        self.matched: set[str | None] = set()
        """The instruments and symbols that were asked for and have been seen."""
        self._read_facts = facts_reader(stream)
        self._retractions = retractions
        self._instruments = selection.instruments or ()
        self._symbols = selection.symbols or ()
        if stream.name_field == "symbol":
            self._instruments, self._symbols = (), frozenset((*self._instruments, *self._symbols))
        self._source = selection.source
        (self._since, self._until) = times
        self._day = to_days(selection.trade_date) if selection.trade_date else None
        self._has_conditions = bool(selection.names) or (self._source, self._day, *times) != (None,) * 4
        self._by_event = selection.order == EVENT
        self._cut_day = _day_around(selection, times)
        self._search = _name_search(selection.names)
        self._frame: tuple[bytes, ...] = ()
        self._passed_over: Mapping[tuple[str, int], Mapping[int, range]] = passed_over or {}  # type: ignore[assignment]
        self._keys_move = stream.topic.compacted and stream.topic.schema_name != "bar"

    @property
    def uses_receipt_only(self) -> bool:
        return not self._by_event and self._cut_day is None

    def time_of(self, facts: Facts) -> int | None:
        """A day that was loaded later was received then, so the exchange's time is the one that cuts it."""
        received, event = facts[4:6]
        is_loaded = self._cut_day is not None and received is not None and received not in self._cut_day
        return event if event is not None and (self._by_event or is_loaded) else received

    def select(self, messages: list[Message], *, displacing: bool = False) -> list[Message]:
        """Of one partition's consecutive messages, with any tombstones.

        With `displacing`, a version that takes its key out of the selection is given as a tombstone.
        """
        if not (self._has_conditions or self._retractions.last or self._may_be_passed_over(messages)):
            return messages
        search = self._search
        if search:
            frame = self._frame
            messages = [
                message
                for message in messages
                if (value := message.value()) is None or search(value) or not value.startswith(frame)
            ]
        if not (displacing and self._keys_move):
            return [message for message in messages if self._wants(message)]
        verdicts = zip(messages, map(self._wants, messages), strict=True)
        return [each if wanted else _tombstone(each) for each, wanted in verdicts if wanted is not False]

    def _may_be_passed_over(self, messages: list[Message]) -> bool:
        spans = (
            own.get(each.partition() or 0) for each in messages[:1] for own in self._passed_over.values()
        )
        return any(span and (messages[0].offset() or 0) < span.stop for span in spans)

    def _wants(self, message: Message) -> bool | None:
        """None for a record that an earlier version of the same key may have differed from."""
        value = message.value()
        if value is None:
            return True
        try:
            instrument, symbol, source, day, _, _, raw_offset = facts = self._read_facts(message)
        except UNREADABLE:
            return True
        if self._instruments or self._symbols:
            self._frame = (value[:FRAME_SIZE],)
            if instrument not in self._instruments and symbol not in self._symbols:
                return False
            self.matched.update((instrument, symbol))
        if self._source not in (None, source) or self._day not in (None, day):
            return None
        if self._since is not None or self._until is not None:
            at = self.time_of(facts)
            if at is None or (self._until is not None and at >= self._until):
                return False
            if self._since is not None and at < self._since:
                return None
        if self._retractions.last and self._retractions.covers(source, day, raw_offset):
            self.withdrawn += 1
            return False
        spans = self._passed_over.get((source, day))
        return not (spans and message.offset() in spans.get(message.partition() or 0, ()))


def _tombstone(message: Message) -> Message:
    return Message(message.topic(), message.partition(), message.offset(), message.key(), None)


def _day_around(selection: Selection, times: tuple[int | None, int | None]) -> range | None:
    """The selected trade date's times of receipt, if the selected times lie on that date."""
    given = [at for at in times if at is not None]
    if not (selection.trade_date and given):
        return None
    midnight, turn = (ist_micros(selection.trade_date, at) for at in (time(), _DAY_TURNS))
    return range(turn, turn + DAY) if all(midnight <= at <= turn + DAY for at in given) else None


def _name_search(names: frozenset[str]) -> Callable[[bytes], object] | None:
    """Avro keeps text as it is, so most records can be ruled out before they are decoded."""
    if not 0 < len(names) <= _SEARCHED_NAMES:
        return None
    return re.compile(b"|".join(re.escape(name.encode(errors="replace")) for name in names)).search
