"""Looks inside batches, as far as the status, a resend or an attachment needs."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from nsebus.base.clock import trade_date_at
from nsebus.base.errors import DataError
from nsebus.codec.frames import Message, framing_of
from nsebus.codec.recognition import Recognised, Recogniser
from nsebus.feeds import corporate, corporate_v2, fo
from nsebus.receiver.condition import Condition

_LONGEST_HEARTBEAT = 32  # as a batch of its own, compressed or not
_CORPORATE_HEARTBEATS = (str(corporate.HEARTBEAT_CODE), corporate_v2.HEARTBEAT)


class Sighting(NamedTuple):
    messages: Sequence[tuple[Message, Recognised]] = ()
    """The intact ones."""
    damaged: bool = False


class FoLookout:
    """FO is too busy to inflate. Its end of feed is looked for only in the last batch before a lull."""

    def __init__(self, condition: Condition) -> None:
        self._condition = condition
        self._unopened: bytes | None = None

    def look(self, frames: Sequence[bytes], at: int) -> Sighting:
        for frame in reversed(frames):
            if len(frame) > _LONGEST_HEARTBEAT or _fo_codes(frame) != {fo.HEARTBEAT_CODE}:
                self._condition.last_data, self._unopened = at, frame
                break
            self._condition.last_heartbeat = at
        if self._condition.last_heartbeat == at:
            self.lull()
        return Sighting()

    def lull(self) -> None:
        frame, at, self._unopened = self._unopened, self._condition.last_data, None
        if frame and at and fo.END_OF_FEED in map(fo.MESSAGES.get, _fo_codes(frame)):
            self._condition.ended_on = trade_date_at(at)


class CorporateLookout:
    def __init__(self, condition: Condition) -> None:
        self._condition = condition
        self._framing = framing_of(condition.source.feed)
        self._recognise = Recogniser(condition.name, condition.source)
        self._trusting = condition.source.checksum == "warn"

    def look(self, frames: Sequence[bytes], at: int) -> Sighting:
        intact, damaged = [], False
        for frame in frames:
            batches, rest = self._framing.split(frame)  # a datagram may hold several
            damaged |= bool(rest)
            for batch in batches:
                try:
                    for message in self._framing.messages(batch):
                        if message.is_terminated and (self._trusting or message.checksum_holds):
                            intact.append((message, self._recognise(message)))
                        else:
                            damaged = True
                except DataError:
                    damaged = True
        for _, known in intact:
            self._note(known, at)
        if damaged:
            self._condition.last_data = at
        return Sighting(intact, damaged)

    def lull(self) -> None:
        """Nothing is left for later."""

    def _note(self, known: Recognised, at: int) -> None:
        if known.label in _CORPORATE_HEARTBEATS:
            self._condition.last_heartbeat = at
        elif known.layout or known.unknown:
            self._condition.last_data = at
        if known.layout is corporate.END_OF_FEED:
            self._condition.ended_on = trade_date_at(at)


def lookout_for(condition: Condition) -> FoLookout | CorporateLookout:
    return FoLookout(condition) if condition.source.feed == "fo" else CorporateLookout(condition)


def _fo_codes(batch: bytes) -> set[int]:
    codes = set()
    with suppress(DataError):
        for message in framing_of("fo").messages(batch):
            codes.add(message.code)
    return codes
