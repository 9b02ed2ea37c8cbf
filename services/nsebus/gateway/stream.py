"""One WebSocket: current values if its topic is compacted, and then what comes."""

import asyncio
from contextlib import ExitStack, suppress

from pydantic import ValidationError
from starlette.websockets import WebSocket, WebSocketDisconnect

from nsebus.base import metrics
from nsebus.bus.reader.decoding import STRAY
from nsebus.gateway.access import SUBPROTOCOL
from nsebus.gateway.bars import TodaysBars, split_key
from nsebus.gateway.encoding import encode
from nsebus.gateway.fanout import TOO_SLOW, Event, Outbox
from nsebus.gateway.hub import Hub
from nsebus.gateway.parameters import StreamQuery, describe
from nsebus.gateway.records import Record, Refusal
from nsebus.gateway.topic import ServedTopic, filter_for

_REFUSED, _TRY_AGAIN = 1008, 1013
_START_SECONDS = 8
"""How long a handshake waits for its topic's reader. Clients commonly allow ten."""
_VALUES_A_TURN = 100
_REASON_BYTES = 123


async def serve_socket(hub: Hub, socket: WebSocket) -> None:
    """The handshake ends only once the socket is subscribed, so it misses nothing published after that.

    A refusal is a frame, since a browser cannot read the reply to a failed handshake.
    """
    subprotocol = SUBPROTOCOL if SUBPROTOCOL in socket.scope["subprotocols"] else None
    hub.sockets += 1
    try:
        with ExitStack() as stack, suppress(WebSocketDisconnect):
            try:
                topic, outbox = await _subscribe(hub, socket, stack)
            except Refusal as refusal:
                await socket.accept(subprotocol)
                await _close(socket, _TRY_AGAIN if refusal.status == 503 else _REFUSED, str(refusal))
            else:
                sender = _Sender(socket, topic, outbox)
                await socket.accept(subprotocol)
                await _until_closed(socket, sender)
    finally:
        hub.sockets -= 1


async def _subscribe(hub: Hub, socket: WebSocket, stack: ExitStack) -> tuple[ServedTopic, Outbox]:
    limits, query = hub.settings, _parse(socket)
    if hub.sockets > limits.max_sockets:
        raise Refusal(503, f"{limits.max_sockets} sockets are open; close one, or raise gateway.max_sockets")
    stream = hub.find(query.topic)
    wanted = filter_for(stream, query.instrument, query.symbol, query.source, limits.max_names)
    topic = stack.enter_context(hub.reading(stream.topic.name))
    with suppress(TimeoutError):
        await asyncio.wait_for(topic.has_settled.wait(), _START_SECONDS)
    topic.check_caught_up()
    if isinstance(topic.store, TodaysBars) and topic.store.lacks(wanted):
        raise Refusal(422, "these bars did not fit in memory; use /v1/bars, or raise gateway.max_bars")
    outbox = Outbox(wanted, limits.max_queued, is_compacted=stream.topic.compacted)
    topic.fanout.add(outbox)
    stack.callback(topic.fanout.remove, outbox)
    return topic, outbox


def _parse(socket: WebSocket) -> StreamQuery:
    given = socket.query_params
    if len(given.getlist("topic")) > 1:
        raise Refusal(422, "a socket follows one topic; open a socket for each")
    try:
        names = {name: given.getlist(name) for name in ("instrument", "symbol")}
        return StreamQuery.model_validate(dict(given) | names)
    except ValidationError as error:
        raise Refusal(422, describe(error.errors())) from None


async def _until_closed(socket: WebSocket, sender: "_Sender") -> None:
    async def listen() -> None:
        while (await socket.receive())["type"] != "websocket.disconnect":
            pass  # the gateway is read-only

    tasks = [asyncio.create_task(listen()), asyncio.create_task(sender.run())]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            with suppress(RuntimeError):  # uvicorn's answer to a send after it has given up on the peer
                task.result()
    finally:
        for task in tasks:
            task.cancel()


async def _close(socket: WebSocket, code: int, detail: str) -> None:
    await socket.send_text(encode({"event": "error", "detail": detail}).decode())
    await socket.close(code, detail.encode()[:_REASON_BYTES].decode(errors="ignore"))


class _Sender:
    def __init__(self, socket: WebSocket, topic: ServedTopic, outbox: Outbox) -> None:
        self._socket, self._topic, self._outbox = socket, topic, outbox
        self._frames = metrics.GATEWAY_FRAMES.labels(topic.stream.topic.name)
        # Chosen now: the store may be replaced by one that is still being filled.
        self._store = topic.store if topic.stream.topic.compacted else None

    async def run(self) -> None:
        outbox, send = self._outbox, self._socket.send_text
        if self._store is not None:
            await self._send_current_values()
        if self._topic.stale_since:
            await send(self._frame(self._topic.staleness()))
        while not outbox.closed:
            await outbox.has_news.wait()
            sent = 0
            while (item := outbox.take()) is not None:
                if frame := self._frame(item):
                    await send(frame)  # it waits only while the peer is not reading
                    sent += 1
            outbox.has_news.clear()
            self._frames.inc(sent)
        if outbox.closed[0] == TOO_SLOW:
            metrics.GATEWAY_SLOW_SOCKETS.inc()
        await _close(self._socket, *outbox.closed)

    async def _send_current_values(self) -> None:
        store, self._store, count = self._store, None, 0
        for count, record in enumerate(store.select(self._outbox.wanted) if store else (), 1):
            await self._socket.send_text(self._frame(record))
            if count % _VALUES_A_TURN == 0:
                await asyncio.sleep(0)
            if self._outbox.closed:
                return
        self._frames.inc(count)
        self._outbox.is_held_back = False
        await self._socket.send_text(self._frame({"event": "caught_up"}))

    def _frame(self, item: Record | Event) -> str:
        """Empty for a record whose damage shows only when all of it is read."""
        if not isinstance(item, Record):
            return encode(item).decode()
        if item.value is None:
            return encode(self._deletion(item)).decode()
        try:
            return self._topic.codec.frame(item.value)
        except STRAY:
            metrics.STRAY_RECORDS.labels(self._topic.stream.name).inc()
            return ""

    def _deletion(self, record: Record) -> Event:
        stream = self._topic.stream
        event = {"event": "delete", "topic": stream.name, "key": record.key, "source": record.source}
        if stream.name_field:
            event[stream.name_field] = getattr(record, stream.name_field)
        if stream.topic.schema_name == "bar":
            event["start"] = split_key(record.key)[2]
        return event
