"""Tells whether a capture that `ingest` brings is a copy of what a stream has seen, or has other content.

From a receiver, other content under a seen number can only mean that NSE has restarted the numbering. A
capture may instead be a wrong or corrected recording of the same hours, and must not be mixed into the day.
"""

from dataclasses import dataclass

from nsebus.codec.sequences import MASK, Arrival, Run, Stream, Verdict
from nsebus.codec.spans import Span


@dataclass
class Comparison:
    """How far one capture has been compared with one stream."""

    run: int = -1
    next: int = 0
    """One past the highest number that the capture has given in that run. Lower ones are not compared."""
    first: int = 0
    total: int = 0
    """The sum of the capture's messages from `first` to before `next`, among which there is no gap."""
    until: int = 0
    """The compiled path leaves this number, and any later one, to `admit`."""
    overlaps: bool = False
    """Whether it has shown that it covers the run's hours, and so is no restart that resends a master."""
    differs: Span | None = None
    """The first block whose sum was wrong. It is a conflict once the capture overlaps."""
    is_behind: bool = False
    """Whether its last message went back in its own numbering, as one after a restart does."""
    is_placed: bool = False
    """Whether anything has told which run it belongs to."""
    may_be_restart: bool = False
    """It began a new run without going back in its own numbering, so its stamps have yet to bear that out."""
    conflict: Span | None = None
    """Once set, the capture is known to differ among these numbers, and the rest of it is refused."""

    def admit(self, stream: Stream, arrival: Arrival, *, is_timed: bool) -> Verdict | None:
        """Like `Stream.admit`, but None for the message that shows a conflict.

        `is_timed` says that the feed's stamps follow the time of sending.
        """
        stamp = arrival.stamp if is_timed else 0
        number = arrival.number
        has_gone_back = arrival.number < self.next
        if stamp and not (self.is_placed or has_gone_back):
            stream.following.pop(arrival.origin, None)  # a master fits any run, and a stamp only one
        self.is_placed = self.is_placed or has_gone_back or bool(stamp)
        runs = len(stream.runs)
        index = stream.run_of(arrival)
        if index == runs and not (has_gone_back or self.is_behind):
            if (self.overlaps and number == self.next) or _within(stamp, stream.runs[:runs], margin=0):
                stream.runs.pop()
                self.conflict = number, number
                return None
            self.may_be_restart = is_timed
        elif self.may_be_restart and stamp and not self._can_be_restart(stream, stamp):
            stream.forget_run(self.run, arrival.origin)
            self.conflict = 1, number
            return None
        verdict = stream.admit_to(index, arrival)
        if index != self.run:
            self.is_placed = self.is_placed or self.run >= 0 or index == runs
            # A restart resends its master from the start, so a capture that begins further on is none.
            self.overlaps = self.run < 0 and index < runs and arrival.digest is None
            self.run = index
            self.next = 0
            self.differs = None
            has_gone_back = False
        self.is_behind = has_gone_back
        if not has_gone_back:
            self.overlaps = self.overlaps or (verdict.repeat and (bool(stamp) or not is_timed))
            self._compare(stream.runs[index], arrival, is_in_order=not (verdict.repeat or verdict.late))
        self.conflict = self.differs if self.overlaps else None
        self._set_until(stream.runs[index], is_only_run=len(stream.runs) == 1)
        return None if self.conflict and verdict.repeat else verdict

    def _can_be_restart(self, stream: Stream, stamp: int) -> bool:
        """Two runs cannot cover the same time, though one may end in the second that the next begins."""
        own = stream.runs[self.run]
        others = [run for run in stream.runs if run is not own]
        self.may_be_restart = any(stamp <= run.latest for run in others)
        return not _within(stamp, others, margin=1 if own.began else 0)

    def _compare(self, run: Run, arrival: Arrival, *, is_in_order: bool) -> None:
        number = arrival.number
        content = run.content
        if number != self.next:
            self.first = number
            self.total = 0
        self.next = number + 1
        self.total = (self.total + arrival.summand) & MASK
        ends_block = number == content.end_of_block(number)
        has_caught_up = number == run.high and not is_in_order
        if (ends_block or has_caught_up) and content.sum_of(self.first, number) not in (None, self.total):
            self.differs = self.differs or (self.first, number)
        if ends_block:
            self.first = number + 1
            self.total = 0

    def _set_until(self, run: Run, *, is_only_run: bool) -> None:
        self.until = run.content.end_of_block(self.next)
        if (
            self.may_be_restart
            or not (self.is_placed or is_only_run)
            or (self.next <= run.high and not self.overlaps)
        ):
            self.until = self.next
        elif self.next <= run.high:
            self.until = min(self.until, run.high)


def _within(stamp: int, runs: list[Run], margin: int) -> bool:
    return bool(stamp) and any(run.began + margin <= stamp <= run.latest - margin for run in runs)
