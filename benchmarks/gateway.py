"""500 sockets on a feed of 20,000 quotes a second, beside a bare uvicorn app that sends the same bytes."""

import asyncio
import gc
import json
import multiprocessing
import re
import selectors
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from decimal import Decimal
from multiprocessing.connection import Connection
from statistics import quantiles
from typing import Any, NamedTuple
from urllib.parse import parse_qs, urlencode

import psutil
import uvicorn
from confluent_kafka import TopicPartition
from websockets.frames import Frame, Opcode

from benchmarks.report import Figure, Ratio, Row
from benchmarks.rig import DAY, TS_RECV, Rig
from nsebus.base.clock import to_datetime
from nsebus.base.naming import partition_of
from nsebus.base.settings import Settings
from nsebus.bus.cluster import Bus
from nsebus.client.records.fo import Quote
from nsebus.gateway.encoding import Codec
from nsebus.gateway.server import UVICORN_OPTIONS
from nsebus.localstack.supervisor import running_services
from nsebus.reader.kept import kept_offsets
from nsebus.reader.stream import find_stream
from nsebus.runtime.ports import free_port

_TOPIC = "fo.quote"
_SOCKETS, _FOLLOWED, _STALLED = 500, 20, 10
_NAMES = [f"STOCK{number}25NOV25FUT" for number in range(_SOCKETS * _FOLLOWED)]
"""Each has one follower, so every quote is sent and no encoding is shared."""
_RATE, _PER_COMMIT, _WARM_UP_SECONDS, _SECONDS = 20_000, 400, 2, 4
_WARM_UP = _RATE * _WARM_UP_SECONDS
_SEQUENCE = re.compile(rb'"sequence":(\d+),')
_SPAWN = multiprocessing.get_context("spawn")

Quotes = list[tuple[str, bytes]]


class _Run(NamedTuple):
    frames_a_second: float
    p99_ms: float
    megabytes_half_way: float
    megabytes_at_end: float


def rows(rig: Rig) -> Iterator[Row]:
    with rig.bus() as bus, running_services(bus.settings) as services, ExitStack() as stack:
        quotes, port, bare_port = _quotes(bus), free_port(), free_port()
        gateway = services.start_service(bus.settings, ["gateway", "--port", str(port)])
        services.wait_until_healthy([gateway])
        assert gateway.process
        pid = gateway.process.pid
        # The idle contender must not read the other's quotes, so the bare app has a prefix of its own.
        bare_bus = stack.enter_context(rig.bus())
        codec = Codec(find_stream(bus, _TOPIC))
        frames = {value: (name, codec.text(value)) for name, value in quotes}
        bare_pid, _ = spawn(stack, _serve_bare, bare_bus.settings, bare_port, frames)
        runs = [
            (
                _run(bus, quotes, port, pid, stalled=0),
                _run(bare_bus, quotes, bare_port, bare_pid, stalled=0),
                _run(bus, quotes, port, pid, stalled=_STALLED),
                _run(bus, quotes, port, pid, stalled=0, subscribes=True),
            )
            for _ in range(rig.runs)
        ]
    plain, bare, stalled, subscribed = (list(zip(*own, strict=True)) for own in zip(*runs, strict=True))
    rate, p99, *_ = plain
    bare_rate, bare_p99, *_ = bare
    stalled_rate, stalled_p99, half, end = stalled
    work = "Gateway frames to 500 sockets of 20 instruments each, on 20,000 quotes a second"
    yield Ratio(work, rate, "a bare uvicorn app", bare_rate, 0.5)
    yield Figure.of("The same, commit to frame, 99th percentile", p99, "a bare uvicorn app", bare_p99, " ms")
    yield Ratio("The same frames, with ten sockets that never read", stalled_rate, "none", rate, 0.95)
    yield Figure.of("The same, commit to frame, 99th percentile", stalled_p99, "none", p99, " ms")
    yield Ratio("The same, the gateway's memory at the end", end, "half-way", half, 1.1, " MB", at_most=True)
    work = "The same quotes, on sockets that subscribe: commit to frame, 99th percentile"
    yield Ratio(work, subscribed[1], "a bare uvicorn app", bare_p99, 3, " ms", at_most=True)


def _quotes(bus: Bus) -> Quotes:
    def quote(number: int) -> tuple[str, bytes]:
        name, price = _NAMES[number * 7 % len(_NAMES)], Decimal(200_000 + number % 999) / 20
        usual = {"price": price, "turnover": price * 7500, "quantity": 7500}
        fields = {field: usual.get(field.rpartition("_")[2]) for field in Quote._fields}
        times = dict.fromkeys(("ts_recv", "ts_event"), to_datetime(TS_RECV + number * 50))
        receipt = {"source": "fo", "sequence": number, "raw_offset": number, "late": False, "gaps": 0}
        contract = {"instrument": name, "symbol": name[:-10], "expiry_date": DAY, "suspended": False}
        return name, bus.schemas.write(_TOPIC, fields | times | receipt | contract | {"trade_date": DAY})

    return [quote(number) for number in range(_WARM_UP + _RATE * _SECONDS)]


def spawn(stack: ExitStack, target: Any, *arguments: Any) -> tuple[int, Connection]:
    ours, theirs = _SPAWN.Pipe()
    process = _SPAWN.Process(target=target, args=(theirs, *arguments))
    process.start()
    theirs.close()
    stack.callback(process.kill)
    ours.recv()
    return process.pid or 0, ours


def _run(bus: Bus, quotes: Quotes, port: int, pid: int, *, stalled: int, subscribes: bool = False) -> _Run:
    """The stalled sockets follow every instrument."""
    arrived, left, megabytes = [0.0] * len(quotes), len(quotes), list[float]()
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        gc.disable()  # a collection in the process that measures would count as the server's delay
        stack.callback(gc.enable)
        for first in range(0, len(_NAMES), _FOLLOWED):
            link = stack.enter_context(
                _connect(port, _NAMES[first : first + _FOLLOWED], subscribes=subscribes)
            )
            selector.register(link, selectors.EVENT_READ, (link, bytearray()))
        for _ in range(stalled):
            stack.enter_context(_connect(port, []))
        _, feeder = spawn(stack, _feed, bus.settings, quotes)
        while left:
            if not (ready := selector.select(60)):
                raise TimeoutError(f"{left} frames did not come")
            for key, _events in ready:
                link, unread = key.data
                if not (data := link.recv(1 << 18)):
                    raise ConnectionError("a socket that was reading has been closed")
                unread += data
                now, end = time.monotonic(), 0
                for found in _SEQUENCE.finditer(bytes(unread)):
                    arrived[int(found[1])], left, end = now, left - 1, found.end()
                del unread[:end]
            if not left or (not megabytes and left < len(quotes) / 2):
                megabytes.append(psutil.Process(pid).memory_info().rss / 2**20)
        committed: list[float] = feeder.recv()
    delays = [arrived[number] - committed[number // _PER_COMMIT] for number in range(_WARM_UP, len(quotes))]
    rate = len(delays) / (max(arrived) - sorted(arrived)[_WARM_UP])  # behind, partitions overtake each other
    return _Run(rate, 1000 * quantiles(delays, n=100)[98], megabytes[0], megabytes[-1])


def handshake(query: str, headers: str = "") -> bytes:
    """By hand, since a WebSocket library's 500 clients would take more processor time than the server."""
    return (
        f"GET /v1/stream?{query} HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
        f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {'A' * 22}==\r\n{headers}\r\n"
    ).encode()


def _connect(port: int, names: list[str], *, subscribes: bool = False) -> socket.socket:
    """The topic is in the URL, unless the socket subscribes to it."""
    link = socket.create_connection(("127.0.0.1", port), 60)
    link.sendall(
        handshake("" if subscribes else urlencode({"topic": _TOPIC, "instrument": names}, doseq=True))
    )
    reply = link.recv(4096)
    if not reply.startswith(b"HTTP/1.1 101"):
        raise ConnectionError(reply)
    if subscribes:
        request = json.dumps({"op": "subscribe", "id": "q", "topic": _TOPIC, "instruments": names})
        link.sendall(Frame(Opcode.TEXT, request.encode()).serialize(mask=True))
        while reply and b"subscribed" not in reply:
            reply = link.recv(4096)
    return link


def _feed(pipe: Connection, settings: Settings, quotes: Quotes) -> None:
    """Commits as often as a decoder does, and gives when it asked for each commit."""
    bus, committed = Bus(settings), []
    topic, partitions = bus.topic(_TOPIC), {name: partition_of(name, settings.partitions) for name in _NAMES}
    producer = bus.producer({"transactional.id": bus.topic("feeder")})
    producer.init_transactions(60)
    pipe.send("ready")
    started = time.monotonic()
    for first in range(0, len(quotes), _PER_COMMIT):
        time.sleep(max(0, started + first / _RATE - time.monotonic()))
        producer.begin_transaction()
        for name, value in quotes[first : first + _PER_COMMIT]:
            producer.produce(topic, value, name, partitions[name])
        producer.flush()
        committed.append(time.monotonic())
        producer.commit_transaction()
    pipe.send(committed)


def _serve_bare(
    pipe: Connection, settings: Settings, port: int, frames: dict[bytes, tuple[str, str]]
) -> None:
    """It decodes, encodes and queues nothing: each record's frame is ready, and is sent at once."""
    bus, senders = Bus(settings), dict[str, Any]()

    async def app(scope: Any, receive: Any, send: Any) -> None:
        await receive()
        senders.update(dict.fromkeys(parse_qs(scope["query_string"].decode())["instrument"], send))
        await send({"type": "websocket.accept"})
        await receive()

    async def send_all(messages: list[Any]) -> None:
        for message in messages:
            name, frame = frames[message.value()]
            await senders[name]({"type": "websocket.send", "text": frame})

    def read(loop: asyncio.AbstractEventLoop) -> None:
        consumer, stream = bus.consumer(), find_stream(bus, _TOPIC)
        consumer.assign(
            [TopicPartition(stream.name, n, span.stop) for n, span in kept_offsets(stream).items()]
        )
        pipe.send("ready")
        while (first := consumer.poll()) is not None:
            asyncio.run_coroutine_threadsafe(send_all([first, *consumer.consume(1000, 0)]), loop).result()

    async def serve() -> None:
        listener = socket.create_server(("127.0.0.1", port))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=read, args=(asyncio.get_running_loop(),), daemon=True).start()
        await uvicorn.Server(uvicorn.Config(app, **UVICORN_OPTIONS)).serve([listener])

    gc.freeze()  # as the gateway does
    asyncio.run(serve())
