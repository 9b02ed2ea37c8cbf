"""A feed over TCP: log in, read batches into the spool, and connect again when that ends."""

import socket

from nsebus.base.clock import SECOND
from nsebus.base.errors import DataError, UnavailableError
from nsebus.codec.frames import framing_of
from nsebus.codec.session import ReplyCode
from nsebus.receiver.failover import Failover
from nsebus.receiver.recorder import Recorder
from nsebus.receiver.streams.credentials import REFUSALS, RefusalLock, credentials_of
from nsebus.receiver.streams.inspector import inspector_for
from nsebus.receiver.streams.login import connect, log_in
from nsebus.receiver.streams.resend import Resender

_READ_BYTES = 256 << 10
_IDLE_SECONDS = 0.1


class TcpTransport:
    def __init__(self, recorder: Recorder) -> None:
        source = self._source = recorder.source
        self._recorder = recorder
        self._status = recorder.status
        self._framing = framing_of(source.feed)
        self._inspector = inspector_for(recorder.status)
        self._resender = Resender(recorder) if source.feed == "corporate-v1" else None
        self._failover = Failover(source.addresses, source.retry_seconds)
        self._lock = RefusalLock(recorder.name, recorder.spool.folder)
        self._tail = b""
        credentials_of(recorder.name, source)  # a missing password is told at once, not after connecting

    def run(self) -> None:
        while not self._recorder.stopping.is_set():
            self._recorder.turned.set()
            try:
                self._session(self._failover.address)
            except UnavailableError as error:
                self._status.disconnected(str(error))
                self._recorder.stopping.wait(self._failover.move_on())

    def _session(self, address: str) -> None:
        login = credentials_of(self._recorder.name, self._source)
        self._lock.check(login)
        if self._resender:
            login = login._replace(positions=self._resender.positions(self._recorder.clock()))
        with connect(address, self._source.timeout_seconds) as link:
            outcome, stream = log_in(link, address, self._source, login)
            if self._resender:
                self._resender.login_answered(outcome, self._recorder.clock())
            if outcome in REFUSALS:
                raise self._lock.close(login, outcome)
            if outcome != ReplyCode.LOGGED_IN:
                raise UnavailableError(f"{address} answered the login with {outcome}; trying again")
            if self._recorder.stopping.is_set():
                return  # the spool may be closed by now
            self._lock.open()
            self._status.connected(address)
            try:
                self._read(link, stream)
            except (OSError, DataError) as error:
                raise UnavailableError(f"lost {address} ({error}); connecting again") from None
            finally:
                self._end_session()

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
            if self._resender and (request := self._resender.request(recorder.clock())):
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
        at, limit = self._recorder.clock(), self._source.longest_silence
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
