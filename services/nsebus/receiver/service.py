"""A receiver: a thread that reads the source, one that publishes, and one that tells how they are."""

import threading
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

import structlog

from nsebus.base.clock import MINUTE, Clock, now
from nsebus.base.errors import NsebusError, SetupError
from nsebus.base.settings import Source
from nsebus.bus.cluster import Bus
from nsebus.receiver.notices import Announce, attachment_publisher, publish_status
from nsebus.receiver.producer import SpoolProducer
from nsebus.receiver.recorder import Recorder
from nsebus.receiver.spool.queue import Spool
from nsebus.receiver.state import origin_of, state_folder
from nsebus.receiver.status import ReceiverStatus
from nsebus.receiver.streams.multicast import MulticastTransport
from nsebus.receiver.streams.tcp import TcpTransport
from nsebus.runtime import metrics
from nsebus.runtime.service import Lifecycle
from nsebus.runtime.updates import Updates

log = structlog.get_logger(__name__)

_TEND_SECONDS = 0.1
_SYNC_SECONDS = 1
_LOSS_REPORTED_FOR = 60 * MINUTE
# Together these stay well within the 10 s that a service has to stop.
_READERS_SECONDS = 1.5
_DRAIN_SECONDS = 3
_LAST_STATUS_SECONDS = 1.5


def check_receivable(name: str, source: Source) -> None:
    if not source.has_receiver:
        setting = "folder" if source.arrives_by == "folder" else "addresses"
        raise SetupError(f"{name} has nowhere to receive from; set sources.{name}.{setting}")


def readers_for(recorder: Recorder, max_file_bytes: int, announce: Announce) -> list[Callable[[], None]]:
    """Each runs in a thread of its own until `recorder.stopping`. SSH is large, so it is imported late."""
    source = recorder.source
    if source.arrives_by == "tcp":
        return [TcpTransport(recorder).run]
    if source.arrives_by != "multicast":
        from nsebus.receiver.files.transport import FileTransport

        return [FileTransport(recorder, max_file_bytes).run]
    if source.attachments:
        from nsebus.receiver.files.attachments import AttachmentFetcher

        fetcher = AttachmentFetcher(recorder, source.attachments, max_file_bytes)
        return [
            MulticastTransport(recorder, fetcher.note).run,
            fetcher.fetch,
            partial(fetcher.announce, announce),
        ]
    return [MulticastTransport(recorder).run]


def receive(bus: Bus, name: str, lifecycle: Lifecycle, clock: Clock = now) -> None:
    """Runs until `lifecycle` stops, or raises what a person must put right."""
    check_receivable(name, bus.settings.source(name))
    folder = state_folder(bus.settings, name)
    with closing(Spool(folder)) as spool:
        recorder = Recorder(spool, ReceiverStatus(bus.settings, name, origin_of(folder), clock))
        _Receiver(bus, recorder).run(lifecycle)


class _Receiver:
    def __init__(self, bus: Bus, recorder: Recorder) -> None:
        self._admin = bus.admin
        self._recorder = recorder
        self._spool = recorder.spool
        self._status = recorder.status
        self._updates = Updates(recorder.name)
        self._losses = 0
        self._lost_at = 0
        self._failure: Exception | None = None
        self._closing = threading.Event()
        readers = readers_for(recorder, bus.settings.decoder.max_file_bytes, attachment_publisher(bus))
        self._readers = [self._start(reader) for reader in readers]
        self._senders = [
            self._start(partial(SpoolProducer(bus, self._spool, self._status).run, self._closing)),
            self._start(partial(publish_status, bus, self._status, self._spool, self._closing)),
        ]

    def run(self, lifecycle: Lifecycle) -> None:
        sync_at = 0.0
        while not self._failure and not lifecycle.stopping.is_set():
            time.sleep(_TEND_SECONDS)  # a wait on the event would hold the lock that the signal handler takes
            if time.monotonic() >= sync_at:
                self._spool.sync()
                settings = self._updates.poll()
                if settings:
                    self._status.update(settings)
                sync_at = time.monotonic() + _SYNC_SECONDS
            self._admin.poll(0)  # its log lines queue in memory until it is polled
            self._tell()
            # Spooling through an outage of Kafka's is progress: a restart would only lose part of the feed.
            if self._recorder.turned.is_set() and not self._recorder.is_overflowing:
                self._recorder.turned.clear()
                lifecycle.progress()
        self._stop()
        if self._failure:
            raise self._failure

    def _start(self, work: Callable[[], None]) -> threading.Thread:
        def guarded() -> None:
            try:
                work()
            except Exception as error:
                self._failure = self._failure or error

        # A daemon, since one that waits on a dead broker or a name server must not hold up the exit.
        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread

    def _tell(self) -> None:
        name = self._recorder.name
        status = self._status
        refusal = self._spool.refusal
        fate = "is lost" if self._recorder.is_overflowing else "waits in memory"
        full = f"the spool's disk is full or failing ({refusal}), and new data {fate}"
        status.report("spool", refusal and f"{full}; make room in {self._spool.folder}")
        status.report("loss", self._recent_loss())
        metrics.SPOOL_FULL.labels(name).set(refusal is not None)
        metrics.SPOOL_BYTES.labels(name).set(self._spool.depth)
        metrics.CONNECTED.labels(name).set(status.address is not None)
        metrics.SILENT.labels(name).set(status.is_silent)

    def _recent_loss(self) -> str | None:
        at = self._status.clock()
        source = self._status.source
        if self._spool.losses != self._losses:
            self._losses = self._spool.losses
            self._lost_at = at
        if not self._losses or at - self._lost_at > _LOSS_REPORTED_FOR:
            return None
        fate = "its files are fetched again" if source.spec.is_files else "its messages will show as a gap"
        return f"part of the spool was cut or damaged before Kafka had it, so {fate}; check that disk"

    def _stop(self) -> None:
        self._recorder.stopping.set()
        _join(self._readers, _READERS_SECONDS)
        self._status.stopped(str(self._failure) if isinstance(self._failure, NsebusError) else "stopped")
        self._tell()
        deadline = time.monotonic() + _DRAIN_SECONDS
        while self._spool.depth and not self._status.is_troubled("kafka") and time.monotonic() < deadline:
            time.sleep(0.01)
        self._closing.set()
        _join(self._senders, _LAST_STATUS_SECONDS)
        if not self._spool.sync() and self._spool.held:
            log.error("what the full disk did not take is lost", bytes=self._spool.held)
        if self._spool.depth:
            log.warning("the spool will be sent at the next start", bytes=self._spool.depth)


def _join(threads: list[threading.Thread], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))
