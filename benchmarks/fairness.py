"""How long one client of the gateway waits while another is greedy."""

import itertools
import os
import resource
import selectors
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import timedelta
from decimal import Decimal
from http.client import HTTPConnection
from multiprocessing.connection import Connection
from typing import NamedTuple

import psutil

from benchmarks.gateway import handshake, spawn
from benchmarks.report import Figure, Limit, Row
from benchmarks.rig import DAY, TS_RECV, Rig
from nsebus.base.clock import to_datetime
from nsebus.base.naming import partition_of
from nsebus.base.settings import Settings
from nsebus.bus.cluster import Bus
from nsebus.client.records.common import Latest
from nsebus.gateway.tokens import issue
from nsebus.localstack.supervisor import running_services
from nsebus.runtime.ports import free_port

_INSTRUMENTS = 20_000
_UPDATES_A_SECOND = 1000
_SECONDS = 4
_WORST_WAIT_MS = 250


class _Flood(NamedTuple):
    work: str
    connections: int
    request: Callable[[str], bytes]
    """What each connection sends, given the token."""


def _every_quote(token: str) -> bytes:
    return f"GET /v1/latest HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer {token}\r\n\r\n".encode()


def _socket(token: str) -> bytes:
    return handshake("topic=latest", f"Authorization: Bearer {token}\r\n")


def _nothing(_token: str) -> bytes:
    return b""


_FLOODS = (
    _Flood("200 requests for /v1/latest at once", 200, _every_quote),
    _Flood("400 sockets that never read", 400, _socket),
    _Flood("1,000 sockets that never read", 1000, _socket),
    _Flood("3,000 idle connections", 3000, _nothing),
)


def rows(rig: Rig) -> Iterator[Row]:
    """The greedy client has the gateway's own token, whose limits are the widest."""
    secret = os.urandom(32).hex()
    modest = issue(secret, "modest", ["fo"], timedelta(hours=1))
    token_file = rig.folder / "gateway.token"
    token_file.write_text(secret)
    with (
        rig.bus(gateway={"token_file": token_file}) as bus,
        running_services(bus.settings) as services,
        ExitStack() as stack,
    ):
        port = free_port()
        spawn(stack, _feed, bus.settings)
        gateway = services.start_service(bus.settings, ["gateway", "--port", str(port)])
        services.wait_until_healthy([gateway])
        assert gateway.process
        memory = psutil.Process(gateway.process.pid).memory_info
        before = memory().rss / 2**20
        for flood in _FLOODS:
            runs = [_run(flood, port, secret, modest) for _ in range(rig.runs)]
            waits, refusals = zip(*runs, strict=True)
            yield Limit(f"A gateway client's worst wait, beside {flood.work}", waits, _WORST_WAIT_MS, " ms")
            if flood.request is _every_quote:
                yield Limit("The same, until the last of the excess is refused", refusals, 500, " ms")
        yield Figure.of(
            "The gateway's memory after all four", [memory().rss / 2**20], "before", [before], " MB"
        )


def _run(flood: _Flood, port: int, greedy: str, modest: str) -> tuple[float, float]:
    """The modest client's worst wait, and when the last refusal came, in milliseconds."""
    client = HTTPConnection("127.0.0.1", port, timeout=60)
    waits = []
    with ExitStack() as stack:
        _, pipe = spawn(stack, _be_greedy, port, flood.connections, flood.request(greedy))
        pipe.send("go")
        until = time.monotonic() + _SECONDS
        while time.monotonic() < until or not pipe.poll():
            began = time.monotonic()
            client.request("GET", "/v1/latest?symbol=STOCK7", headers={"Authorization": f"Bearer {modest}"})
            reply = client.getresponse()
            if reply.status != 200 or b"STOCK7" not in reply.read():
                raise ConnectionError(f"the modest client got {reply.status}")
            waits.append(time.monotonic() - began)
            time.sleep(0.01)
        last_refusal: float = pipe.recv()
    time.sleep(1)  # for the gateway to close them
    return 1000 * max(waits), 1000 * last_refusal


def _be_greedy(pipe: Connection, port: int, count: int, request: bytes) -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    pipe.send("ready")
    pipe.recv()
    began = time.monotonic()
    selector = selectors.DefaultSelector()
    links = []
    for _ in range(count):
        links.append(socket.create_connection(("127.0.0.1", port), 60))
        links[-1].sendall(request)
        if request:
            selector.register(links[-1], selectors.EVENT_READ, links[-1])
    last_refusal = began
    while selector.get_map():
        for key, _events in selector.select():
            selector.unregister(key.data)
            if key.data.recv(12).endswith(b"429"):
                last_refusal = time.monotonic()
    pipe.send(last_refusal - began)
    pipe.recv()


def _feed(pipe: Connection, settings: Settings) -> None:
    """Every instrument's current value, and then updates until it is killed."""
    bus = Bus(settings)
    producer = bus.producer()

    def publish(number: int) -> None:
        symbol = f"STOCK{number % _INSTRUMENTS // 20}"
        name = f"{symbol}25NOV25{number % 20}CE"
        price = Decimal(200_000 + number % 999) / 20
        fields: dict[str, object] = {
            field: price if field.endswith("_price") else None for field in Latest._fields
        }
        fields |= dict.fromkeys(("sequence", "raw_offset", "gaps", "version"), number)
        fields |= dict.fromkeys(("late", "suspended", "pre_open"), False)
        fields |= {"source": "fo", "trade_date": DAY, "ts_recv": to_datetime(TS_RECV)}
        value = bus.schemas.write("latest", fields | {"instrument": name, "symbol": symbol})
        producer.produce(bus.topic("latest"), value, f"fo|{name}", partition_of(name, settings.partitions))

    for number in range(_INSTRUMENTS):
        publish(number)
    producer.flush()
    pipe.send("ready")
    for number in itertools.count(_INSTRUMENTS):
        publish(number)
        if number % _UPDATES_A_SECOND == 0:
            producer.flush()
            time.sleep(1)
