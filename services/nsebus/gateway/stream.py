"""The two kinds of WebSocket: one that follows the topic in its URL, and one that takes requests."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, suppress
from random import uniform
from typing import Any

from starlette.websockets import WebSocket, WebSocketDisconnect

from nsebus.client import topics
from nsebus.gateway.access import SUBPROTOCOL, Access
from nsebus.gateway.encoding import Fields, encode
from nsebus.gateway.hub import Hub
from nsebus.gateway.parameters import Renew, Subscribe, Unsubscribe, id_in, parse_request, parse_url
from nsebus.gateway.records import Filter, Record, Refusal
from nsebus.gateway.resuming import SocketCursor
from nsebus.gateway.subscription import FrameFormat, SocketSubscription
from nsebus.gateway.tokens import Caller
from nsebus.gateway.topic import ServedTopic, fitted
from nsebus.reader.decoding import STRAY
from nsebus.runtime import metrics

_REFUSED = 1008
_RESTART = 1012
_TRY_AGAIN = 1013
_REASON_BYTES = 123
_HEARTBEAT_SECONDS = (1.5, 3)
"""Any time between these, or sockets that opened together would beat together, and hold up the records."""
_FULL_FRAME = 100_000
"""A frame takes no further record once it has so many characters."""
_GONE = (WebSocketDisconnect, RuntimeError)
"""The second is uvicorn's answer to a send after it has given up on the peer."""


async def serve_socket(hub: Hub, access: Access, caller: Caller, socket: WebSocket) -> None:
    """A refusal is a frame, since a browser cannot read the reply to a failed handshake."""
    kind = _OneTopic if socket.query_params else _ManyTopics
    session = kind(hub, access, caller, socket)
    with ExitStack() as stack, suppress(*_GONE):
        try:
            stack.enter_context(hub.shares.sockets.one())
            stack.enter_context(session.share.sockets.one())
            await session.share.socket_turn()
            hub.check_started()
            await session.serve()
        except Refusal as refusal:
            await session.refuse(refusal)


class _Session:
    """What both kinds do: they last while their token is good."""

    def __init__(self, hub: Hub, access: Access, caller: Caller, socket: WebSocket) -> None:
        self.share = hub.shares.of(caller.name)
        self._hub = hub
        self._access = access
        self._caller = caller
        self._socket = socket
        self._is_accepted = False

    async def serve(self) -> None:
        raise NotImplementedError

    async def refuse(self, refusal: Refusal) -> None:
        code = _REFUSED
        if refusal.status in (429, 503):
            code = _RESTART if self._is_accepted else _TRY_AGAIN
        if not self._is_accepted:
            await self._accept()
        await self._send(_error(refusal))
        await self._socket.close(code, str(refusal).encode()[:_REASON_BYTES].decode(errors="ignore"))

    async def _accept(self) -> None:
        await self._socket.accept(SUBPROTOCOL if SUBPROTOCOL in self._socket.scope["subprotocols"] else None)
        self._is_accepted = True

    async def _send(self, frame: Fields) -> None:
        await self._socket.send_text(encode(frame))

    async def _until_one_ends(self, sending: Coroutine[Any, Any, None]) -> None:
        tasks = [asyncio.create_task(sending), asyncio.create_task(self._listen())]
        if self._caller.name:
            tasks.append(asyncio.create_task(self._watch_token()))
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.gather(*(task for task in tasks if task.done()))
        finally:
            while tasks:  # a task's error holds this frame, and that cycle would keep the whole socket
                tasks.pop().cancel()

    async def _listen(self) -> None:
        while True:
            message = await self._socket.receive()
            if message["type"] == "websocket.disconnect":
                return
            await self.share.socket_turn()
            await self._answer(message.get("text") or message.get("bytes") or "")

    async def _answer(self, text: str | bytes) -> None:
        raise NotImplementedError

    async def _watch_token(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            self._access.check_still_good(self._caller)

    async def _renew(self, token: str) -> None:
        caller = self._access.holder_of(token)
        if caller.name != self._caller.name or not (caller.sources or set()) >= (
            self._caller.sources or set()
        ):
            raise Refusal(403, "the new token has another name, or fewer sources; open a new socket with it")
        self._caller = caller
        await self._send({"event": "renewed"})

    def _choose(self, request: Subscribe, stack: ExitStack) -> tuple[ServedTopic, Filter]:
        """The topic is read until the stack is closed."""
        stream = self._hub.find(request.topic)
        if stream.topic.name == topics.STATUS:
            self._caller.check_is_operator("the receivers' status")
        sources = self._caller.may_see(request.source)
        wanted = fitted(Filter(frozenset(request.instruments), frozenset(request.symbols), sources), stream)
        return stack.enter_context(self._hub.reading(stream.topic.name)), wanted

    def _subscription(
        self, topic: ServedTopic, wanted: Filter, framing: FrameFormat, stack: ExitStack
    ) -> SocketSubscription:
        subscription = SocketSubscription(self._hub, topic, wanted, self.share, framing)
        stack.callback(subscription.close)
        return subscription


class _OneTopic(_Session):
    async def serve(self) -> None:
        """The handshake ends once the socket is subscribed, so it misses nothing published after that."""
        with ExitStack() as stack:
            topic, wanted = self._choose(parse_url(self._socket.query_params), stack)
            subscription = self._subscription(topic, wanted, _RecordAFrame(self._socket, topic), stack)
            await subscription.open(None)
            await self._accept()
            await self._until_one_ends(subscription.run())

    async def _answer(self, text: str | bytes) -> None:
        """Here an `error` means the end, so a token that is refused closes the socket."""
        try:
            request = parse_request(text)
        except Refusal:
            return  # a client may send what it likes, such as pings of its own
        if isinstance(request, Renew):
            await self._renew(request.token)


class _ManyTopics(_Session):
    def __init__(self, hub: Hub, access: Access, caller: Caller, socket: WebSocket) -> None:
        super().__init__(hub, access, caller, socket)
        self._subscriptions: dict[str | int, tuple[SocketSubscription, ExitStack]] = {}
        self._writing = asyncio.Lock()
        self._failure: asyncio.Future[None] = asyncio.Future()

    async def serve(self) -> None:
        await self._accept()
        try:
            await self._until_one_ends(self._beat())
        finally:
            for _, stack in self._subscriptions.values():
                stack.close()

    async def _beat(self) -> None:
        """It ends with an unforeseen failure of any subscription, which must not just fall silent."""
        while not self._failure.done():
            beat: Fields = {"event": "heartbeat"}
            cursors = {id_: each.younger_cursor() for id_, (each, _) in self._subscriptions.items()}
            if any(cursors.values()):
                beat["cursors"] = {id_: cursor for id_, cursor in cursors.items() if cursor}
            if self._hub.stale_since:
                beat["stale_since"] = self._hub.stale_since
            async with self._writing:
                await self._send(beat)
            await asyncio.wait([self._failure], timeout=uniform(*_HEARTBEAT_SECONDS))
        self._failure.result()

    async def _answer(self, text: str | bytes) -> None:
        try:
            match parse_request(text):
                case Subscribe() as request:
                    await self._subscribe(request)
                case Unsubscribe(id=id_):
                    await self._unsubscribe(id_)
                case Renew(token=token):
                    await self._renew(token)
        except Refusal as refusal:
            await self._send(_error(refusal) | id_in(text))

    async def _subscribe(self, request: Subscribe) -> None:
        most = self._hub.settings.max_subscriptions
        if request.id in self._subscriptions:
            raise Refusal(409, f"the id {request.id!r} is in use; choose another, or unsubscribe first")
        if len(self._subscriptions) >= most:
            raise Refusal(429, f"this socket has {most} subscriptions; end one, or name more in each")
        with ExitStack() as stack:
            topic, wanted = self._choose(request, stack)
            framing = _ManyAFrame(self._socket, topic, request.id, self._writing)
            subscription = self._subscription(topic, wanted, framing, stack)
            await subscription.open(request.after)
            await framing.send_event({"event": "subscribed"}, subscription.cursor)
            stack.callback(asyncio.create_task(self._run(request.id, subscription)).cancel)
            self._subscriptions[request.id] = (subscription, stack.pop_all())

    async def _unsubscribe(self, id_: str | int) -> None:
        if id_ not in self._subscriptions:
            raise Refusal(404, f"there is no subscription {id_!r}; give the id of one that was subscribed")
        self._subscriptions.pop(id_)[1].close()
        await self._send({"event": "unsubscribed", "id": id_})

    async def _run(self, id_: str | int, subscription: SocketSubscription) -> None:
        try:
            await subscription.run()
        except Refusal as refusal:
            with suppress(*_GONE):
                await self._send(_error(refusal) | {"id": id_})
            self._subscriptions.pop(id_)[1].close()
        except _GONE:
            pass
        except Exception as error:
            if not self._failure.done():
                self._failure.set_exception(error)


class _RecordAFrame:
    can_resume = False

    def __init__(self, socket: WebSocket, topic: ServedTopic) -> None:
        self._send = socket.send_text
        self._topic = topic
        self._frames = metrics.GATEWAY_FRAMES.labels(topic.stream.topic.name)

    async def send_records(
        self, records: list[Record], cursor: SocketCursor, move_past: Callable[[Record], None]
    ) -> None:
        for record in records:
            text = _text(self._topic, record) if record.value else encode(self._topic.codec.deletion(record))
            if text:
                await self._send(text)  # it waits only while the peer is not reading
        self._frames.inc(len(records))

    async def send_event(self, event: Fields, cursor: SocketCursor) -> None:
        await self._send(encode(event))


class _ManyAFrame:
    can_resume = True

    def __init__(self, socket: WebSocket, topic: ServedTopic, id_: str | int, writing: asyncio.Lock) -> None:
        """With the lock, a socket that is not being read holds one frame, and not one a subscription."""
        self._send = socket.send_text
        self._topic = topic
        self._id = id_
        self._opening = f'{{"id":{encode(id_)},"records":['
        self._writing = writing
        self._frames = metrics.GATEWAY_FRAMES.labels(topic.stream.topic.name)

    async def send_records(
        self, records: list[Record], cursor: SocketCursor, move_past: Callable[[Record], None]
    ) -> None:
        texts: list[str] = []
        size = 0
        async with self._writing:
            for record in records:
                if record.value is None or size > _FULL_FRAME:
                    await self._flush(texts, cursor)
                    size = 0
                move_past(record)
                if record.value is None:
                    await self._send(self._event(self._topic.codec.deletion(record), cursor))
                else:
                    texts.append(_text(self._topic, record))
                    size += len(texts[-1])
            await self._flush(texts, cursor)

    async def send_event(self, event: Fields, cursor: SocketCursor) -> None:
        async with self._writing:
            await self._send(self._event(event, cursor))

    def _event(self, event: Fields, cursor: SocketCursor) -> str:
        return encode(event | {"id": self._id, "cursor": str(cursor)})

    async def _flush(self, texts: list[str], cursor: SocketCursor) -> None:
        records = ",".join(filter(None, texts))
        texts.clear()
        if records:
            await self._send(f'{self._opening}{records}],"cursor":{encode(str(cursor))}}}')
            self._frames.inc()


def _text(topic: ServedTopic, record: Record) -> str:
    """Empty for a record whose damage shows only when all of it is read."""
    try:
        return topic.codec.text(record.value)
    except STRAY:
        metrics.STRAY_RECORDS.labels(topic.stream.name).inc()
        return ""


def _error(refusal: Refusal) -> Fields:
    return {"event": "error", "detail": str(refusal), "status": refusal.status}
