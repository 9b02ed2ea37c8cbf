"""Loopback proxies, so that one party's connections can be cut while the others' stay."""

import asyncio
import threading
import time
from collections.abc import Coroutine, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from nsebus.base.ports import free_port

HOST = "127.0.0.1"
_DEAF_SECONDS = 0.5


class Route:
    """A way to some servers on this machine, with a port of its own for each."""

    def __init__(self, targets: Sequence[int]) -> None:
        self._targets = {free_port(): target for target in targets}
        self.addresses = [f"{HOST}:{port}" for port in self._targets]
        self._is_cut = False
        self._servers: list[asyncio.Server] = []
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
        self._servers = [await asyncio.start_server(self._serve, HOST, port) for port in self._targets]

    async def _hang_up(self) -> None:
        for end in self._open:
            end.transport.abort()

    async def _stop(self) -> None:
        self._is_cut = True
        for server in self._servers:
            server.close()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            await self._hang_up()
            await asyncio.wait(others, timeout=0.1)

    async def _serve(self, requests: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        with suppress(OSError), self._tracked(client):
            if not self._is_cut:
                target = self._targets[client.get_extra_info("sockname")[1]]
                replies, server = await asyncio.open_connection(HOST, target)
                with self._tracked(server):
                    await asyncio.gather(self._pass_on(requests, server), self._pass_back(replies, client))

    @contextmanager
    def _tracked(self, end: asyncio.StreamWriter) -> Iterator[None]:
        self._open.add(end)
        try:
            yield
        finally:
            self._open.discard(end)
            end.close()

    async def _pass_on(self, requests: asyncio.StreamReader, server: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while data := await requests.read(1 << 16):
                server.write(data)
                await server.drain()
        server.close()

    async def _pass_back(self, replies: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while data := await replies.read(1 << 16):
                if self._is_cut:
                    client.write(data[: len(data) // 2])
                    await replies.read()  # the rest goes nowhere, until one end hangs up
                    break
                client.write(data)
                await client.drain()
        client.close()
