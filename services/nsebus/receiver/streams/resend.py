"""Corporate v1's resend: the requests, NSE's replies, and positions that survive a restart."""

import zlib
from datetime import date

import structlog
from pydantic import Field

from nsebus.base.clock import MINUTE, SECOND, trade_date_at
from nsebus.base.errors import DataError, UnavailableError
from nsebus.codec.frames import Message
from nsebus.codec.session import Positions, ReplyCode, pack_resend, read_reply
from nsebus.feeds.corporate import ANNOUNCEMENTS, RESULTS, SHAREHOLDING, STREAMS
from nsebus.feeds.corporate_v1 import RESEND_REPLY_CODE
from nsebus.receiver.recorder import Recorder
from nsebus.receiver.state import StateFile
from nsebus.receiver.streams.inspector import Inspection
from nsebus.runtime import metrics

log = structlog.get_logger(__name__)

_FIRST_WAIT = SECOND // 2
_LONGEST_WAIT = 5 * MINUTE
_REPLY_WAIT = 10 * SECOND


class SavedPositions(StateFile):
    """The last unbroken number of each stream, as `positions.json` holds it."""

    day: date
    unbroken: dict[str, int] = Field(default_factory=lambda: dict.fromkeys(STREAMS, 0))
    firsts: dict[int, int] = Field(default_factory=dict)
    """By code, the CRC-32 of a message numbered 1. Another one shows that the numbering has restarted."""


class SequenceTracker:
    """Follows the numbers as they arrive, and paces the requests for a resend."""

    def __init__(self, progress: SavedPositions) -> None:
        self.progress = progress
        self._ahead: dict[str, set[int]] = {stream: set() for stream in STREAMS}
        self._damaged = False
        self._awaiting_reply = False
        self._wait = _FIRST_WAIT
        self._not_before = 0

    @property
    def positions(self) -> Positions:
        unbroken = self.progress.unbroken
        return unbroken[ANNOUNCEMENTS], unbroken[RESULTS], unbroken[SHAREHOLDING]

    def start_afresh(self, day: date) -> None:
        self.progress = SavedPositions(day=day)
        for ahead in self._ahead.values():
            ahead.clear()

    def saw(self, stream: str, message: Message, at: int) -> None:
        number = message.sequence
        unbroken = self.progress.unbroken
        ahead = self._ahead[stream]
        if number == 1:
            digest = zlib.crc32(message.data)
            if self.progress.firsts.get(message.code, digest) != digest:
                unbroken[stream] = 0
                ahead.clear()
            self.progress.firsts[message.code] = digest
        if number <= unbroken[stream] or number in ahead:
            return
        opens_gap = number - 1 > unbroken[stream] and number - 1 not in ahead
        if (opens_gap or number + 1 in ahead) and not self._awaiting_reply:
            self._wait = _FIRST_WAIT  # the back-off is for gaps that asking does not close
            self._not_before = min(self._not_before, at + _FIRST_WAIT)
        ahead.add(number)
        while unbroken[stream] + 1 in ahead:
            unbroken[stream] += 1
            ahead.remove(unbroken[stream])

    def saw_damage(self) -> None:
        """It may have been the last of its stream, whose loss no later number would show."""
        self._damaged = True

    def should_ask(self, at: int) -> bool:
        """True counts as having asked."""
        if at < self._not_before:
            return False
        self._awaiting_reply = self._damaged or any(self._ahead.values())
        if self._awaiting_reply:
            self._not_before = at + max(_REPLY_WAIT, self._wait)
        else:
            self._wait = _FIRST_WAIT
        return self._awaiting_reply

    def answered(self, at: int, *, granted: bool) -> None:
        """A login counts too, since it carries the positions."""
        self._damaged = not granted
        self._awaiting_reply = False
        self._not_before = at + self._wait
        self._wait = min(2 * self._wait, _LONGEST_WAIT)


class Resender:
    """Asks NSE again for the numbers that are missing, and keeps how far each stream is whole."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._path = recorder.spool.folder / "positions.json"
        self._saved = SavedPositions.load(self._path) or SavedPositions(day=trade_date_at(recorder.clock()))
        self._tracker = SequenceTracker(self._saved.model_copy(deep=True))
        self._save_at = 0

    def positions(self, at: int) -> Positions:
        self._turn_day(at)
        return self._tracker.positions

    def login_answered(self, outcome: int, at: int) -> None:
        if outcome == ReplyCode.BAD_SEQUENCE:
            self._tracker.start_afresh(trade_date_at(at))
        elif outcome == ReplyCode.LOGGED_IN:
            self._tracker.answered(at, granted=True)

    def saw(self, inspection: Inspection, at: int, *, spooled: bool) -> None:
        self._turn_day(at)
        for message, known in inspection.messages:
            if message.code == RESEND_REPLY_CODE:
                self._answered(message, at)
            elif known.stream and spooled:
                self._tracker.saw(known.stream, message, at)
        if inspection.damaged or not spooled:
            self._tracker.saw_damage()

    def request(self, at: int) -> bytes | None:
        """What to send now, if anything."""
        if at >= self._save_at:
            self._save_at = at + SECOND
            self.save()
        positions = self.positions(at)
        if self._recorder.is_overflowing or not self._tracker.should_ask(at):
            return None
        log.info("asking for a resend", after=positions)
        return pack_resend(positions)

    def save(self) -> None:
        """Never ahead of the spool, or a crash would lose what lies between."""
        progress = self._tracker.progress
        if progress != self._saved and self._recorder.spool.sync() and progress.save(self._path):
            self._saved = progress.model_copy(deep=True)

    def _turn_day(self, at: int) -> None:
        day = trade_date_at(at)
        if day != self._tracker.progress.day:
            self._tracker.start_afresh(day)

    def _answered(self, message: Message, at: int) -> None:
        try:
            reply = read_reply(self._recorder.source.feed, message)
        except DataError:
            return  # the request times out, and is made again
        outcome = reply.outcome
        metrics.RESENDS.labels(self._recorder.name, str(outcome)).inc()
        self._tracker.answered(at, granted=outcome == ReplyCode.RESENDING)
        if outcome == ReplyCode.BAD_SEQUENCE:
            log.warning("NSE does not know these positions; asking for the whole day", reply=str(reply))
            self._tracker.start_afresh(trade_date_at(at))
        elif outcome == ReplyCode.NOT_CONNECTED:
            raise UnavailableError(f"NSE says that this client is not connected ({reply}); logging in again")
        elif outcome != ReplyCode.RESENDING:
            log.warning("NSE refused a resend; it will be asked again", reply=str(reply))
