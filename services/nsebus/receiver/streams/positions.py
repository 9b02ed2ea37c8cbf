"""Corporate v1's three numberings: how far each is unbroken, and when to ask for the rest. No I/O."""

import zlib
from datetime import date

from pydantic import Field

from nsebus.base.clock import MINUTE, SECOND
from nsebus.codec.frames import Message
from nsebus.codec.session import Positions
from nsebus.feeds.corporate import ANNOUNCEMENTS, RESULTS, SHAREHOLDING, STREAMS
from nsebus.receiver.state import StateFile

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
        number, unbroken, ahead = message.sequence, self.progress.unbroken, self._ahead[stream]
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
