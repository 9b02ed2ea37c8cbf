"""What every long-running service has: logs, a stop signal, metrics and a health endpoint."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from typing import Any

import structlog
from filelock import FileLock
from prometheus_client import MetricsHandler

from nsebus.base.errors import SetupError
from nsebus.base.settings.root import Monitor
from nsebus.base.version import VERSION
from nsebus.runtime import metrics
from nsebus.runtime.logs import configure_logs

log = structlog.get_logger(__name__)

_STOP_SECONDS = 9
START_LOCK = "NSEBUS_START_LOCK"
"""The variable that names a lock, which `up` holds until Kafka and the topics are there."""


class Lifecycle:
    """A service's link to whoever runs it: told when to stop, it tells whether it makes progress."""

    def __init__(self, stall_seconds: float = 60, monotonic: Callable[[], float] = time.monotonic) -> None:
        self.stopping = threading.Event()
        self._stall_seconds = stall_seconds
        self._monotonic = monotonic
        self._progressed_at: float | None = None

    def progress(self) -> None:
        """Call on finishing some work, or on finding that there is none to do."""
        self._progressed_at = self._monotonic()

    @property
    def problem(self) -> str | None:
        if self._progressed_at is None:
            return "starting"
        idle = self._monotonic() - self._progressed_at
        return f"no progress for {idle:.0f} s" if idle > self._stall_seconds else None


def wait_for_up() -> None:
    """`up` starts its services beside the broker, so that they do their importing meanwhile."""
    if START_LOCK in os.environ:
        with FileLock(os.environ[START_LOCK]):
            pass


@contextmanager
def running(service: str, monitor: Monitor) -> Iterator[Lifecycle]:
    """Makes this process the named service. Call it from the main thread."""
    wait_for_up()
    configure_logs(service)
    lifecycle = Lifecycle(monitor.stall_seconds)
    for stop in (signal.SIGTERM, signal.SIGINT):
        # From a thread, since the signal may land while the main thread holds the event's lock.
        signal.signal(stop, lambda *_: threading.Thread(target=lifecycle.stopping.set).start())
    threading.Thread(target=_end_if_stuck, args=(lifecycle,), daemon=True).start()
    metrics.RELEASE.labels(service, VERSION).set(1)
    metrics.HEALTHY.labels(service).set_function(lambda: lifecycle.problem is None)
    with serve_monitor(lifecycle, monitor) as port:
        log.info("started", release=VERSION, monitor=f"http://{monitor.host}:{port}")
        yield lifecycle
    log.info("stopped")


def _end_if_stuck(lifecycle: Lifecycle) -> None:
    """A call to a silent broker can outlast the time allowed for stopping. Every service survives a kill."""
    lifecycle.stopping.wait()
    time.sleep(_STOP_SECONDS)
    log.error("gave up on a clean stop; the next start recovers")
    os._exit(1)


@contextmanager
def serve_monitor(lifecycle: Lifecycle, monitor: Monitor) -> Iterator[int]:
    """Serves `/health` and `/metrics`, and gives the port."""

    class MonitorHandler(MetricsHandler):
        def do_GET(self) -> None:
            if self.path != "/health":
                super().do_GET()
                return
            problem = lifecycle.problem
            self.send_response(HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK)
            self.send_header("Content-Type", "text/plain")
            self.end_headers()
            self.wfile.write(f"{problem or 'ok'}\n".encode())

    with serve_http(monitor.host, monitor.port, MonitorHandler, "monitor.port") as port:
        yield port


class _HttpServer(ThreadingHTTPServer):
    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a client that hangs up is no fault
            super().handle_error(request, client_address)


@contextmanager
def serve_http(host: str, port: int, handler: Any, setting: str) -> Iterator[int]:
    try:
        server = _HttpServer((host, port), handler)
    except OSError as error:
        raise SetupError(f"cannot listen on {host}:{port} ({error.strerror}); change {setting}") from None
    threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()
