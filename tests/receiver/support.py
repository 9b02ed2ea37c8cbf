"""A receiver's readers without Kafka, and the exchange's end of a socket."""

import gzip
import select
import socket
from concurrent.futures import ThreadPoolExecutor
from datetime import date, time

import pytest
from prometheus_client import REGISTRY

from nsebus.base import clock as clocks
from nsebus.base.files import replacing
from nsebus.base.settings.section import split_address
from nsebus.bus.raw import Raw, raw_of, unpack_receipt
from nsebus.bus.reading import read_topic
from nsebus.codec.frames import BIG_ENDIAN, LITTLE_ENDIAN, framing_of
from nsebus.codec.session import Reply, pack_reply, read_login, read_resend
from nsebus.feeds import corporate_v1, fo
from nsebus.receiver.recorder import Recorder
from nsebus.receiver.service import readers_for
from nsebus.receiver.spool.queue import Spool
from nsebus.receiver.state import origin_of, state_folder
from nsebus.receiver.status import ReceiverStatus
from tests.support.processes import wait_until

FRIDAY, MONDAY = date(2024, 11, 29), date(2024, 12, 2)
HEARTBEAT = BIG_ENDIAN.pack_batch([BIG_ENDIAN.pack_message(fo.HEARTBEAT_CODE, 0)])


def fo_batch(*numbers, code="FN"):
    messages = [BIG_ENDIAN.pack_message(fo.code(code), n, b"quote number %25d" % n) for n in numbers]
    return BIG_ENDIAN.pack_batch(messages, compress=False)


def corporate_batch(code, number, data=b"text"):
    return LITTLE_ENDIAN.pack_batch([LITTLE_ENDIAN.pack_message(code, number, data)], compress=False)


def put(path, content):
    """Writes a file so that it appears whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_bytes(content)


def packed(content):
    return gzip.compress(content, mtime=0)


def multicast(group, *datagrams, sender="127.0.0.1"):
    """Never leaves the loopback interface."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
        link.bind((sender, 0))
        link.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        link.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        for datagram in datagrams:
            link.sendto(datagram, split_address(group))


def metric(name, **labels):
    return REGISTRY.get_sample_value(name, labels) or 0


def entries(spool):
    position = spool.start
    while found := spool.read(position):
        entry, position = found
        yield entry


def published(bus, source):
    return [raw_of(message) for message in read_topic(bus, bus.raw_topic(source))]


class Clock:
    """Runs at the real pace from wherever it is put."""

    def __init__(self, day=FRIDAY, at=time(10)):
        self.set(day, at)

    def set(self, day, at):
        self._offset = clocks.ist_micros(day, at) - clocks.now()

    def advance(self, seconds):
        self._offset += seconds * clocks.SECOND

    def __call__(self):
        return clocks.now() + self._offset


class Rig:
    def __init__(self, settings, name, clock=None):
        self.clock = clock or Clock()
        self.announced = []
        folder = state_folder(settings, name)
        self.spool = Spool(folder)
        self.status = ReceiverStatus(settings, name, origin_of(folder), self.clock)
        self.recorder = Recorder(self.spool, self.status)
        self._pool = ThreadPoolExecutor()
        try:
            readers = readers_for(
                self.recorder,
                settings.decoder.max_file_bytes,
                lambda record, _content: self.announced.append(record) or len(self.announced),
            )
        except Exception:
            self.spool.close()
            raise
        self._readers = [self._pool.submit(reader) for reader in readers]

    @property
    def raws(self):
        return [Raw(unpack_receipt(e.receipt), frame) for e in entries(self.spool) for frame in e.frames]

    @property
    def frames(self):
        return [raw.data for raw in self.raws]

    @property
    def files(self):
        """Each published file's date, name and bytes."""
        files = []
        for receipt, data, _ in self.raws:
            start = files.pop()[2] if receipt.chunk.position else b""
            files.append((receipt.trade_date, receipt.chunk.name, start + data))
        return files

    @property
    def names(self):
        return [name for _, name, _ in self.files]

    def looks(self, times=3):
        """Waits until the files have been looked at this many more times."""
        reports = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(self.status, "report", lambda part, _problem: reports.append(part))
            self.until(lambda: len(reports) > times)

    @property
    def problem(self):
        return self.status.summary()["problem"] or ""

    @property
    def failure(self):
        return self._readers[0].exception(60)

    def until(self, condition):
        def holds():
            for reader in self._readers:
                if reader.done():
                    reader.result()
            return condition()

        return wait_until(holds, 60)

    def turn(self, times=2):
        """Waits for the reader to go round its loop, so that a test can say what it did not do."""
        for _ in range(times + 1):
            self.recorder.turned.clear()
            self.until(self.recorder.turned.is_set)

    def stop(self):
        if not self.recorder.stopping.is_set():
            self.recorder.stopping.set()
            self._pool.shutdown()
            self.spool.close()


class Server:
    def __init__(self, feed):
        self.feed = feed
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.listener.settimeout(60)
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self._peers = []

    def accept(self, outcome=1000, text="ok"):
        """Takes a login, and answers it unless `outcome` is None."""
        peer = Peer(self.feed, self.listener.accept()[0])
        self._peers.append(peer)
        if outcome:
            peer.reply(outcome, text)
        return peer

    @property
    def has_caller(self):
        return is_readable(self.listener)

    def close(self):
        for link in (self.listener, *(peer.link for peer in self._peers)):
            link.close()


class Peer:
    def __init__(self, feed, link):
        link.settimeout(60)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.feed, self.link = feed, link
        self.login = read_login(feed, self._request())

    def reply(self, outcome, text="ok"):
        code = fo.LOGIN_REPLY_CODE if self.feed == "fo" else corporate_v1.LOGIN_REPLY_CODE
        self.send(pack_reply(self.feed, code, Reply(outcome, text)))

    def send(self, *pieces):
        self.link.sendall(b"".join(pieces))

    def resend_request(self, outcome=1005):
        positions = read_resend(self._request())
        self.send(pack_reply(self.feed, corporate_v1.RESEND_REPLY_CODE, Reply(outcome, "")))
        return positions

    def _request(self):
        head = self.link.recv(4, socket.MSG_WAITALL)
        length = int.from_bytes(head[2:], "big" if self.feed == "fo" else "little")
        message = framing_of(self.feed).message_at(head + self.link.recv(length - 4), 0)
        assert message.checksum_holds
        return message


def is_readable(link):
    return bool(select.select([link], [], [], 0)[0])
