"""TCP proxies on loopback, so that one party's connections can be cut or slowed while the others' stay."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Coroutine, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from nsebus.runtime.ports import free_port

HOST = "127.0.0.1"
_DEAF_SECONDS = 0.5
_READ_BYTES = 1 << 18
_READS_IN_FLIGHT = 256


def port_of(address: str) -> int:
    return int(address.rpartition(":")[2])


class Proxy:
    """A way to some servers on this machine, with a port of its own for each."""

    def __init__(self, servers: Sequence[str], round_trip: float = 0) -> None:
        self.round_trip = round_trip
        """Seconds, half of them in each direction. It may be changed while connections are open."""
        self._targets = {free_port(): port_of(server) for server in servers}
        self.addresses = [f"{HOST}:{port}" for port in self._targets]
        self._is_cut = False
        self._listeners: list[asyncio.Server] = []
        self._open: set[asyncio.StreamWriter] = set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._call(self._listen())

    @contextmanager
    def cut(self) -> Iterator[None]:
        """Requests still arrive for a moment after replies stop, so that a client cannot know their fate."""
        self._is_cut = True
        try:
            time.sleep(_DEAF_SECONDS)
            self._call(self._hang_up())
            yield
        finally:
            self._is_cut = False

    def close(self) -> None:
        self._call(self._stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _call(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _listen(self) -> None:
        self._listeners = [await asyncio.start_server(self._serve, HOST, port) for port in self._targets]

    async def _hang_up(self) -> None:
        for end in self._open:
            end.transport.abort()

    async def _stop(self) -> None:
        self._is_cut = True
        for listener in self._listeners:
            listener.close()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            await self._hang_up()
            await asyncio.wait(others, timeout=0.1)

    async def _serve(self, requests: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        with suppress(OSError), self._tracked(client):
            await asyncio.sleep(self.round_trip)  # TCP's handshake
            if not self._is_cut:
                target = self._targets[client.get_extra_info("sockname")[1]]
                replies, server = await asyncio.open_connection(HOST, target)
                with self._tracked(server):
                    await asyncio.gather(
                        self._forward(_reads(requests), server),
                        self._forward(self._until_cut(replies), client),
                    )

    @contextmanager
    def _tracked(self, end: asyncio.StreamWriter) -> Iterator[None]:
        self._open.add(end)
        try:
            yield
        finally:
            self._open.discard(end)
            end.close()

    def _replies(self, replies: asyncio.StreamReader) -> AsyncIterator[bytes]:
        return _reads(replies)

    async def _until_cut(self, replies: asyncio.StreamReader) -> AsyncIterator[bytes]:
        async for data in self._replies(replies):
            if self._is_cut:
                yield data[: len(data) // 2]
                await replies.read()  # the rest goes nowhere, until one end hangs up
                return
            yield data

    async def _forward(self, reads: AsyncIterator[bytes], to: asyncio.StreamWriter) -> None:
        """It reads on while earlier bytes wait, so the delay does not limit the rate."""
        in_flight = asyncio.Queue[tuple[float, bytes] | None](_READS_IN_FLIGHT)

        async def receive() -> None:
            with suppress(OSError, asyncio.IncompleteReadError):
                async for data in reads:
                    await in_flight.put((time.monotonic() + self.round_trip / 2, data))
            await in_flight.put(None)

        receiving = asyncio.create_task(receive())
        with suppress(OSError):
            while item := await in_flight.get():
                due, data = item
                await asyncio.sleep(due - time.monotonic())
                to.write(data)
                await to.drain()
        receiving.cancel()
        to.close()


class KafkaProxy(Proxy):
    """A proxy to plaintext brokers on 127.0.0.1, which need no listener for it.

    A Kafka client connects to the addresses that a broker names, and would leave a plain proxy at once.
    So this one puts its own ports in place of the brokers' in every reply.
    """

    @property
    def servers(self) -> str:
        """For `bootstrap.servers`."""
        return ",".join(self.addresses)

    async def _replies(self, replies: asyncio.StreamReader) -> AsyncIterator[bytes]:
        while True:
            size = await replies.readexactly(4)
            reply = await replies.readexactly(int.from_bytes(size))
            for own, broker in self._targets.items():
                reply = reply.replace(_endpoint(broker), _endpoint(own))
            yield size + reply


def _endpoint(port: int) -> bytes:
    """As Kafka's protocol names a broker: the host, then the port in four bytes."""
    return HOST.encode() + port.to_bytes(4)


async def _reads(reader: asyncio.StreamReader) -> AsyncIterator[bytes]:
    while data := await reader.read(_READ_BYTES):
        yield data
