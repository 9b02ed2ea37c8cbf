"""Looks inside batches, as far as the status, a resend or an attachment needs."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from nsebus.base.clock import trade_date_at
from nsebus.base.errors import DataError
from nsebus.codec.frames import Message, framing_of
from nsebus.codec.recognition import Recognised, Recogniser
from nsebus.feeds import corporate, corporate_v2
from nsebus.feeds.spec import FeedSpec
from nsebus.receiver.status import ReceiverStatus

_LONGEST_HEARTBEAT = 32  # as a batch of its own, compressed or not
_CORPORATE_HEARTBEATS = (str(corporate.HEARTBEAT_CODE), corporate_v2.HEARTBEAT)


class Inspection(NamedTuple):
    """What was found in some batches."""

    messages: Sequence[tuple[Message, Recognised]] = ()
    """The intact ones."""
    damaged: bool = False


class MarketInspector:
    """Notes a market feed's heartbeats and end. It is too busy to inflate, so only a pause opens a batch."""

    def __init__(self, status: ReceiverStatus) -> None:
        self._status = status
        self._spec = status.source.spec
        self._heartbeat = {self._spec.batches.heartbeat_code}
        self._unopened: bytes | None = None

    def inspect(self, frames: Sequence[bytes], at: int) -> Inspection:
        for frame in reversed(frames):
            if len(frame) > _LONGEST_HEARTBEAT or _codes(self._spec, frame) != self._heartbeat:
                self._status.last_data = at
                self._unopened = frame
                break
            self._status.last_heartbeat = at
        if self._status.last_heartbeat == at:
            self.on_idle()
        return Inspection()

    def on_idle(self) -> None:
        frame = self._unopened
        at = self._status.last_data
        self._unopened = None
        if not (frame and at):
            return
        layouts = (self._spec.messages.get(self._spec.batches.label(c)) for c in _codes(self._spec, frame))
        topics = {layout.topic for layout in layouts if layout}
        if self._spec.batches.end_of_feed.topic in topics:
            self._status.ended_on = trade_date_at(at)
        elif topics and self._status.source.arrives_by == "tcp":  # a twin multicast group may only be lagging
            self._status.ended_on = None


class CorporateInspector:
    """Opens every Corporate batch, since resends and attachments depend on each message."""

    def __init__(self, status: ReceiverStatus) -> None:
        self._status = status
        self._framing = framing_of(status.source.feed)
        self._take_up_settings()

    def _take_up_settings(self) -> None:
        self._source = self._status.source
        self._recognise = Recogniser(self._status.name, self._source)
        self._trusting = self._source.checksum == "warn"

    def inspect(self, frames: Sequence[bytes], at: int) -> Inspection:
        if self._source is not self._status.source:
            self._take_up_settings()
        intact = []
        damaged = False
        for frame in frames:
            batches, rest = self._framing.split(self._framing.resized(frame))  # a datagram may hold several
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
            self._status.last_data = at
        return Inspection(intact, damaged)

    def on_idle(self) -> None:
        """Nothing is left for later."""

    def _note(self, known: Recognised, at: int) -> None:
        if known.label in _CORPORATE_HEARTBEATS:
            self._status.last_heartbeat = at
        elif known.layout or known.unknown:
            self._status.last_data = at
        if known.layout is corporate.END_OF_FEED:
            self._status.ended_on = trade_date_at(at)


def inspector_for(status: ReceiverStatus) -> MarketInspector | CorporateInspector:
    return MarketInspector(status) if status.source.spec.market else CorporateInspector(status)


def _codes(spec: FeedSpec, batch: bytes) -> set[int]:
    codes = set()
    framing = framing_of(spec.name)
    with suppress(DataError):
        for message in framing.messages(framing.resized(batch)):
            codes.add(message.code)
    return codes
