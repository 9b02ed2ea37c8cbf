"""A TCP server for a feed that has a login."""

import asyncio
from contextlib import AsyncExitStack, suppress

from nsebus.base.errors import DataError
from nsebus.base.settings import Feed
from nsebus.codec import session
from nsebus.codec.frames import MESSAGE_HEADER_SIZE, OVERHEAD, Message
from nsebus.codec.session import Reply, ReplyCode
from nsebus.feeds.catalogue import SPECS
from nsebus.simulator.credentials import password_in
from nsebus.simulator.days.day import USER, Batch
from nsebus.simulator.faults import Delivery, Fault
from nsebus.simulator.outlets.outlet import BatchOutlet, Site, binding
from nsebus.simulator.outlets.sessions import Account, Journal

Client = asyncio.StreamWriter

_ADMITTED = (ReplyCode.LOGGED_IN, ReplyCode.PASSWORD_CHANGED)
_MOST_UNSENT_BYTES = 256 << 20
_PATIENCE_SECONDS = 20


class TcpServer(BatchOutlet):
    FAULTS = BatchOutlet.FAULTS | {Fault.DISCONNECT, Fault.REFUSE}
    TAKES_LOGINS = True

    def __init__(self, site: Site, feed: Feed) -> None:
        super().__init__(site, feed)
        self.ports = site.network.take_ports()
        self.password_file = site.folder / f"{feed}.password"
        self.account = Account(feed, USER, password_in(self.password_file))
        self.replies: list[ReplyCode] = []
        """Each answer to a login or a resend request so far."""
        self._login = SPECS[feed].login
        self._journal = Journal()
        self._connected: set[Client] = set()
        self._logged_in: set[Client] = set()
        self._has_listener = asyncio.Event()

    async def open(self, closing: AsyncExitStack) -> None:
        await super().open(closing)
        closing.callback(self._disconnect)
        network = self.site.network
        for port in self.ports:
            with binding(f"{network.host}:{port}"):
                closing.callback((await asyncio.start_server(self._serve, network.host, port)).close)

    async def begin_day(self, *, wait: bool) -> None:
        self._journal = Journal()
        if wait and not self._login.resend_codes:
            await self._has_listener.wait()

    async def perform(self, step: Delivery) -> None:
        if step.fault is Fault.DISCONNECT:
            had_listener = self._has_listener.is_set()
            self.transmit(step.event.data[: len(step.event.data) // 2])
            self._disconnect()
            self._record(step)
            await self._await_return(had_listener)
            await super().perform(step._replace(sent=step.sent[1:]))
        else:
            await super().perform(step)
            self._record(step)

    async def fall_silent(self) -> None:
        had_listener = self._has_listener.is_set()
        await super().fall_silent()
        await self._await_return(had_listener)

    def transmit(self, batch: bytes) -> None:
        for client in list(self._logged_in):
            if client.is_closing() or client.transport.get_write_buffer_size() > _MOST_UNSENT_BYTES:
                self._forget(client)
                client.transport.abort()
            else:
                client.write(batch)

    def _record(self, step: Delivery) -> None:
        if self._login.resend_codes and isinstance(step.event, Batch):
            self._journal.add(step.event)

    async def _await_return(self, had_listener: bool) -> None:
        """At high speed the rest of the day would otherwise pass while a client reconnects."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_listener.wait(), _PATIENCE_SECONDS if had_listener else 0)

    def _disconnect(self) -> None:
        for client in list(self._connected):
            self._forget(client)
            client.close()

    def _forget(self, client: Client) -> None:
        self._connected.discard(client)
        self._logged_in.discard(client)
        if not self._logged_in:
            self._has_listener.clear()

    async def _serve(self, reader: asyncio.StreamReader, client: Client) -> None:
        self._connected.add(client)
        try:
            if not self.refuses():
                while self._answer(await self._request(reader), client):
                    pass
        except (OSError, EOFError, asyncio.CancelledError):  # asyncio logs a cancelled handler as a failure
            pass
        finally:
            self._forget(client)
            client.close()

    async def _request(self, reader: asyncio.StreamReader) -> Message:
        """One whose length makes no sense is cut short, and so fails its checks."""
        header = await reader.readexactly(MESSAGE_HEADER_SIZE)
        code, length = (
            int.from_bytes(header[at : at + 2], SPECS[self.feed].batches.byte_order) for at in (0, 2)
        )
        rest = await reader.readexactly(length - MESSAGE_HEADER_SIZE) if OVERHEAD <= length < 256 else b""
        return Message(code, 0, header + rest)

    def _answer(self, request: Message, client: Client) -> bool:
        """Whether the connection stays open."""
        with suppress(DataError):
            if request.is_terminated and request.checksum_holds:
                if request.code == self._login.request_code:
                    return self._log_in(session.read_login(self.feed, request), client)
                if (resend := self._login.resend_codes) and request.code == resend[0]:
                    self._resend(session.read_resend(request), client, reply_code=resend[1])
                    return True
        self._reply_to_login(client, ReplyCode.BAD_REQUEST)
        return False

    def _log_in(self, login: session.Login, client: Client) -> bool:
        is_possible = self._journal.has_reached(login.positions)
        outcome = self.account.log_in(login) if is_possible else ReplyCode.BAD_SEQUENCE
        self._reply_to_login(client, outcome)
        if outcome in _ADMITTED:
            client.write(b"".join(self._journal.after(login.positions)))
            self._logged_in.add(client)
            self._has_listener.set()
            self.site.visited.set()
        return outcome in _ADMITTED

    def _resend(self, positions: session.Positions, client: Client, reply_code: int) -> None:
        if client not in self._logged_in:
            self._reply(client, reply_code, ReplyCode.NOT_CONNECTED)
        elif not self._journal.has_reached(positions):
            self._reply(client, reply_code, ReplyCode.BAD_SEQUENCE)
        else:
            self._reply(client, reply_code, ReplyCode.RESENDING)
            client.write(b"".join(self._journal.after(positions)))

    def _reply_to_login(self, client: Client, outcome: ReplyCode) -> None:
        self._reply(client, self._login.reply_code, outcome)

    def _reply(self, client: Client, code: int, outcome: ReplyCode) -> None:
        self.replies.append(outcome)
        text = outcome.name.replace("_", " ").capitalize()
        client.write(session.pack_reply(self.feed, code, Reply(outcome, text)))
