"""The gateway as a service."""

import asyncio
import gc
import resource
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import structlog
import uvicorn

from nsebus.base.errors import SetupError
from nsebus.base.service import Lifecycle, running
from nsebus.base.settings import Settings
from nsebus.bus.cluster import Bus
from nsebus.gateway.access import check_host
from nsebus.gateway.app import make_app
from nsebus.gateway.hub import Hub

log = structlog.get_logger(__name__)

UVICORN_OPTIONS: dict[str, Any] = {
    "ws": "websockets-sansio",
    "ws_per_message_deflate": False,  # it would compress each record again for each socket
    "ws_max_size": 1024,
    "ws_ping_timeout": 120,
    "lifespan": "off",
    "log_config": None,
    "access_log": False,
    "server_header": False,
    "timeout_graceful_shutdown": 2,
}
_DEAD_PEER_MS = 150_000
_SPARE_FILES = 1024


def run_gateway(settings: Settings, port: int) -> None:
    host, token = settings.gateway.host, settings.gateway.token()
    check_host(host, token)
    hub = Hub(Bus(settings))
    _allow_open_files(settings.gateway.max_sockets + _SPARE_FILES)
    # `history` warns of a mistyped name, which needs no log, and of a partial answer, which is refused.
    warnings.simplefilter("ignore", UserWarning)
    warnings.filterwarnings("error", "this is only what has been archived")
    server = _Server(uvicorn.Config(make_app(hub, token), **UVICORN_OPTIONS))
    # A record makes no cycle, and the collector would walk every socket and stored record again and again.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
    with _listen(host, port) as listener, running("gateway", settings.monitor) as lifecycle:
        log.info("serving", url=settings.gateway.url(listener.getsockname()[1]))
        asyncio.run(_serve(hub, server, listener, lifecycle))
        hub.join(2)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # `running` has them


async def _serve(hub: Hub, server: uvicorn.Server, listener: socket.socket, lifecycle: Lifecycle) -> None:
    async with asyncio.TaskGroup() as tasks:
        reading, serving = tasks.create_task(hub.run()), tasks.create_task(server.serve([listener]))
        while not lifecycle.stopping.is_set():
            if hub.has_started:  # an outage of Kafka is no ill health: stale answers are better than none
                lifecycle.progress()
            await asyncio.sleep(0.2)
        server.should_exit = True
        await serving
        reading.cancel()


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise SetupError(
            f"cannot listen on {host}:{port} ({error.strerror}); change --host or --port"
        ) from None
    # Connections inherit these. The second frees the place of a peer that never reads again.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        with suppress(OSError):
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _DEAD_PEER_MS)
    return listener


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))
