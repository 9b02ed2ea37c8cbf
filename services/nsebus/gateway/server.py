"""The gateway as a service."""

import asyncio
import gc
import resource
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow
import structlog
import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings
from nsebus.base.settings.root import home
from nsebus.bus.cluster import Bus
from nsebus.gateway.access import Access
from nsebus.gateway.app import make_app
from nsebus.gateway.hub import Hub
from nsebus.runtime.service import Lifecycle, running

log = structlog.get_logger(__name__)

UVICORN_OPTIONS: dict[str, Any] = {
    "ws": "websockets-sansio",
    "ws_per_message_deflate": False,  # it would compress each record again for each socket
    "ws_max_size": 65_536,
    "ws_ping_timeout": 120,
    "backlog": 8,  # as many are accepted in one pass of the event loop; `_Server` lengthens the queue
    "lifespan": "off",
    "log_config": None,
    "access_log": False,
    "server_header": False,
    "timeout_graceful_shutdown": 2,
}
_DEAD_PEER_MS = 150_000
_UNSENT_BYTES = 32_768
_FIRST_REQUEST_SECONDS = 60
_MANY_SOCKETS = 50
_OPEN_FILES = 65_536


def run_gateway(settings: Settings, port: int, *, reuse_port: bool = False) -> None:
    limits = settings.gateway
    access = Access(limits.token(), limits.revoked_path(home()))
    access.check_host(limits.host)
    hub = Hub(Bus(settings))
    _allow_open_files(max(_OPEN_FILES, 2 * (limits.max_sockets + limits.max_idle_connections)))
    config = uvicorn.Config(
        make_app(hub, access),
        http=_connection_class(limits.max_idle_connections),
        timeout_keep_alive=limits.keep_alive_seconds,
        **UVICORN_OPTIONS,
    )
    sys.setswitchinterval(0.001)  # the event loop waits this long for a reading thread after each system call
    # A record makes no cycle, and the collector would walk every socket and stored record again and again.
    gc.freeze()
    gc.set_threshold(20_000, 20, 50)
    with (
        _listen(limits.host, port, reuse_port) as listener,
        running("gateway", settings.monitor) as lifecycle,
    ):
        log.info("serving", url=settings.gateway.url(listener.getsockname()[1]))
        asyncio.run(_serve(hub, _Server(config), listener, lifecycle))
        hub.join(2)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # `running` has them

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        for listener in sockets or ():
            listener.listen(socket.SOMAXCONN)


def _connection_class(most_idle: int) -> type[H11Protocol]:
    """Past the limit it closes the oldest idle connection, since refusing the newest would lock others out.

    Those that have sent no request are counted apart, so a flood of them closes none of a load balancer's.
    """
    unused: dict[H11Protocol, None] = {}
    resting: dict[H11Protocol, None] = {}

    class Connection(H11Protocol):
        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            self._first_request_due = self.loop.call_later(_FIRST_REQUEST_SECONDS, transport.abort)
            self._wait_among(unused)

        def handle_events(self) -> None:
            super().handle_events()
            is_socket = self not in self.connections
            if is_socket or (self.cycle and not self.cycle.response_complete):
                self._stop_waiting()

        def on_response_complete(self) -> None:
            if not self.transport.is_closing():
                self._wait_among(resting)
            super().on_response_complete()

        def connection_lost(self, exc: Exception | None) -> None:
            self._stop_waiting()
            super().connection_lost(exc)

        def _wait_among(self, idle: dict[H11Protocol, None]) -> None:
            idle[self] = None
            if len(idle) > most_idle:
                oldest = next(iter(idle))
                del idle[oldest]
                oldest.transport.abort()

        def _stop_waiting(self) -> None:
            self._first_request_due.cancel()
            unused.pop(self, None)
            resting.pop(self, None)

    return Connection


async def _serve(hub: Hub, server: uvicorn.Server, listener: socket.socket, lifecycle: Lifecycle) -> None:
    async with asyncio.TaskGroup() as tasks:
        reading = tasks.create_task(hub.run())
        tidying = tasks.create_task(_give_memory_back(hub))
        serving = tasks.create_task(server.serve([listener]))
        while not lifecycle.stopping.is_set():
            if hub.has_started:  # an outage of Kafka is no ill health: stale answers are better than none
                lifecycle.progress()
            await asyncio.sleep(0.2)
        server.should_exit = True
        await serving
        reading.cancel()
        tidying.cancel()


async def _give_memory_back(hub: Hub) -> None:
    """After many sockets have gone. It forces no collection, which would hold up every client."""
    while not hub.has_started:
        await asyncio.sleep(0.1)
    gc.freeze()  # or each collection would walk the stores
    most = 0
    while True:
        await asyncio.sleep(0.5)
        most = max(most, hub.shares.sockets.used)
        if hub.shares.sockets.used <= most // 2 - _MANY_SOCKETS:
            most = 0
            pyarrow.system_memory_pool().release_unused()  # C's own allocator


def _listen(host: str, port: int, reuse_port: bool) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, reuse_port=reuse_port
        )
    except OSError as error:
        raise SetupError(
            f"cannot listen on {host}:{port} ({error.strerror}); change --host or --port"
        ) from None
    # Connections inherit these. The others bound the work done for a peer that never reads, and its stay.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with suppress(OSError):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        with suppress(OSError):
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _DEAD_PEER_MS)
    return listener


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        with suppress(ValueError):  # macOS has a lower limit than it says
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))
