"""Corporate v1's resend: the requests, NSE's replies, and positions that survive a restart."""

import structlog

from nsebus.base import metrics
from nsebus.base.clock import SECOND, trade_date_at
from nsebus.base.errors import DataError, UnavailableError
from nsebus.codec.frames import Message
from nsebus.codec.session import Positions, ReplyCode, pack_resend, read_reply
from nsebus.feeds.corporate_v1 import RESEND_REPLY_CODE
from nsebus.receiver.recorder import Recorder
from nsebus.receiver.streams.inspector import Inspection
from nsebus.receiver.streams.positions import SavedPositions, SequenceTracker

log = structlog.get_logger(__name__)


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
        if (day := trade_date_at(at)) != self._tracker.progress.day:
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
