"""A feed over TCP: log in, read batches into the spool, and connect again when that ends."""

import socket
import time

from nsebus.base.clock import SECOND, trade_date_at
from nsebus.base.errors import DataError, UnavailableError
from nsebus.codec.frames import framing_of
from nsebus.codec.session import Login, Reply, ReplyCode
from nsebus.receiver.failover import Failover
from nsebus.receiver.recorder import Recorder
from nsebus.receiver.streams.credentials import RefusalLock, credentials_of
from nsebus.receiver.streams.inspector import inspector_for
from nsebus.receiver.streams.login import connect, log_in
from nsebus.receiver.streams.resend import Resender

_READ_BYTES = 256 << 10
_IDLE_SECONDS = 0.1
_LONGEST_WAIT_AFTER_END = 900


class TcpTransport:
    """Keeps one session with a source open, at whichever of its addresses works."""

    def __init__(self, recorder: Recorder) -> None:
        source = self._source = recorder.source
        self._recorder = recorder
        self._status = recorder.status
        self._framing = framing_of(source.feed)
        self._inspector = inspector_for(recorder.status)
        self._resender = Resender(recorder) if source.spec.login.resend_codes else None
        self._failover = Failover(source.addresses, source.retry_seconds)
        self._lock = RefusalLock(recorder.name, recorder.spool.folder)
        self._tail = b""
        self._refused_by: set[str] = set()
        self._wait_after_end = 0.0
        credentials_of(recorder.name, source)  # a missing password is told at once, not after connecting

    def run(self) -> None:
        while not self._recorder.stopping.is_set():
            self._recorder.turned.set()
            try:
                self._session(self._failover.address)
            except UnavailableError as error:
                self._status.disconnected(str(error))
                self._wait(self._next_wait())

    def _next_wait(self) -> float:
        wait = self._failover.move_on()
        if self._failover.address in self._refused_by:
            wait = self._source.retry_seconds
        return max(wait, self._wait_after_end) if self._status.has_ended else wait

    def _wait(self, seconds: float) -> None:
        """A new trade date cuts it short, so that a long wait costs nothing of the next day."""
        until = time.monotonic() + seconds
        day = trade_date_at(self._recorder.clock())
        while (left := until - time.monotonic()) > 0 and day == trade_date_at(self._recorder.clock()):
            self._recorder.turned.set()
            if self._recorder.stopping.wait(min(left, _IDLE_SECONDS)):
                return

    def _session(self, address: str) -> None:
        login = credentials_of(self._recorder.name, self._source)
        self._lock.check(login)
        if self._resender:
            login = login._replace(positions=self._resender.positions(self._recorder.clock()))
        with connect(address, self._source.timeout_seconds) as link:
            reply, stream = log_in(link, address, self._source, login)
            self._check_reply(address, login, reply)
            if self._recorder.stopping.is_set():
                return  # the spool may be closed by now
            self._lock.accepted()
            self._refused_by.clear()
            self._status.connected(address)
            try:
                self._read(link, stream)
            except (OSError, DataError) as error:
                lost = f"lost {address} ({error})"
            else:
                return
            finally:
                self._end_session()
        self._pace_after_end(login)
        if self._wait_after_end:
            raise UnavailableError(
                f"{lost} after the end of the feed; connecting again in {self._wait_after_end:g} s"
            )
        raise UnavailableError(f"{lost}; connecting again")

    def _check_reply(self, address: str, login: Login, reply: Reply) -> None:
        if self._resender:
            self._resender.login_answered(reply.outcome, self._recorder.clock())
        if reply.outcome == ReplyCode.BAD_SEQUENCE and any(login.positions):
            raise UnavailableError(f"{address} answered the login with {reply}; asking for the whole day")
        if reply.outcome != ReplyCode.LOGGED_IN:
            tries = self._lock.refused(login, reply)
            self._refused_by.add(address)
            raise UnavailableError(f"{address} refused the login ({reply}); tries left: {tries}")

    def _pace_after_end(self, login: Login) -> None:
        """After the end of the feed, each session that brings nothing new doubles the wait for the next."""
        brought_news = self._resender and self._resender.positions(self._recorder.clock()) != login.positions
        if brought_news or not self._status.has_ended:
            self._wait_after_end = 0
        else:
            doubled = min(2 * self._wait_after_end, _LONGEST_WAIT_AFTER_END)
            self._wait_after_end = max(doubled, 4 * self._source.retry_seconds)

    def _read(self, link: socket.socket, stream: bytes) -> None:
        link.settimeout(_IDLE_SECONDS)
        recorder = self._recorder
        heard_at = recorder.clock()
        batches = self._take(stream, heard_at)
        while not recorder.stopping.is_set():
            recorder.turned.set()
            has_flowed = batches > 1  # the first is the login's reply
            if has_flowed:
                self._failover.worked()
            try:
                data = link.recv(_READ_BYTES)
            except TimeoutError:
                self._inspector.on_idle()
                self._check_silence(heard_at, has_flowed)
            else:
                if not data:
                    raise ConnectionError("it hung up")
                heard_at = recorder.clock()
                batches += self._take(data, heard_at)
            request = self._resender.request(recorder.clock()) if self._resender else None
            if request:
                link.sendall(request)

    def _take(self, data: bytes, at: int) -> int:
        """Spools the batches that `data` completes, and counts them."""
        batches, self._tail = self._framing.split(self._tail + data)
        if batches:
            spooled = self._recorder.take(batches, at)
            inspection = self._inspector.inspect(batches, at)
            if self._resender:
                self._resender.saw(inspection, at, spooled=spooled)
        self._framing.batch_size(self._tail)  # raises if the framing is lost, which only a new session cures
        return len(batches)

    def _check_silence(self, heard_at: int, has_flowed: bool) -> None:
        """Outside its hours, a feed is given up only if it was flowing: FO's master comes before the open."""
        at = self._recorder.clock()
        limit = self._recorder.source.longest_silence
        is_due = has_flowed or self._status.calendar.is_open(at)
        if is_due and at - heard_at > limit * SECOND and not self._status.is_finished:
            raise TimeoutError(f"no data or heartbeat for {limit:g} s")

    def _end_session(self) -> None:
        if self._tail:  # the decoder makes a dead letter of it
            self._recorder.take([self._tail], self._recorder.clock())
            self._tail = b""
        self._inspector.on_idle()
        if self._resender:
            self._resender.save()
