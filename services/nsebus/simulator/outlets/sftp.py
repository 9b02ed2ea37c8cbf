"""An SFTP server for one folder: one user, by key, who can only read."""

import os
from contextlib import AsyncExitStack
from typing import Any, NoReturn

import asyncssh

from nsebus.base.settings import Feed
from nsebus.simulator.credentials import key_in
from nsebus.simulator.days.day import USER
from nsebus.simulator.faults import Delivery, Fault
from nsebus.simulator.outlets.folder import Folder
from nsebus.simulator.outlets.outlet import Site, binding


class SftpSender(Folder):
    FAULTS = Folder.FAULTS | {Fault.DISCONNECT, Fault.REFUSE}
    TAKES_LOGINS = True

    def __init__(self, site: Site, feed: Feed) -> None:
        super().__init__(site, feed)
        self.ports = site.network.take_ports()
        self.key_file = site.folder / "client_key"
        self.known_hosts = site.folder / "known_hosts"
        self.connections: set[asyncssh.SSHServerConnection] = set()
        self.authorised = asyncssh.import_authorized_keys(key_in(self.key_file).export_public_key().decode())

    async def open(self, closing: AsyncExitStack) -> None:
        await super().open(closing)
        closing.callback(self._disconnect)
        network, host_key = self.site.network, key_in(self.site.folder / "host_key")
        # For any name, since other machines know this one by names that it cannot guess.
        self.known_hosts.write_bytes(b"*,[*]:* " + host_key.export_public_key())
        for port in self.ports:
            with binding(f"{network.host}:{port}"):
                listener = await asyncssh.listen(
                    network.host,
                    port,
                    server_factory=lambda: _Doorkeeper(self),
                    server_host_keys=[host_key],
                    sftp_factory=lambda channel: _ReadOnly(channel, chroot=os.fsencode(self.path)),
                    agent_forwarding=False,
                    allow_pty=False,
                    gss_host=None,
                    config=None,
                )
            closing.callback(listener.close)

    async def perform(self, step: Delivery) -> None:
        await super().perform(step)
        if step.fault is Fault.DISCONNECT:
            self._disconnect()

    def _disconnect(self) -> None:
        for connection in list(self.connections):
            connection.abort()


class _Doorkeeper(asyncssh.SSHServer):
    def __init__(self, server: SftpSender) -> None:
        self._server = server

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self._connection = conn
        self._server.connections.add(conn)
        if self._server.refuses():
            conn.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.discard(self._connection)

    def begin_auth(self, username: str) -> bool:
        nobody = asyncssh.SSHAuthorizedKeys()
        self._connection.set_authorized_keys(self._server.authorised if username == USER else nobody)
        return True

    def auth_completed(self) -> None:
        self._server.site.visited.set()


class _ReadOnly(asyncssh.SFTPServer):
    def open(self, path: bytes, pflags: int, attrs: asyncssh.SFTPAttrs) -> Any:
        return super().open(path, pflags, attrs) if pflags == asyncssh.FXF_READ else self._refuse()

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise asyncssh.SFTPPermissionDenied("this server is read-only")

    open56 = write = setstat = lsetstat = fsetstat = remove = mkdir = rmdir = _refuse
    rename = posix_rename = symlink = link = _refuse
