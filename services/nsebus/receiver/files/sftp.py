"""An SFTP server as a store: key authentication, a verified host key, and a time limit on every request."""

import asyncio
import errno
import warnings
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings.section import split_address
from nsebus.base.settings.source import Server
from nsebus.receiver.files.store import AccessError, DirEntry, FileStore

with warnings.catch_warnings(action="ignore"):  # about old ciphers that it offers and we do not use
    import asyncssh

Result = TypeVar("Result")

_PIECE_BYTES = 256 << 10
_LINK_ERRORS = (asyncssh.SFTPConnectionLost, asyncssh.SFTPNoConnection, asyncssh.SFTPBadMessage)


class SftpServer:
    def __init__(self, server: Server, setting: str) -> None:
        """`setting` is the name of the table that `server` is, for messages."""
        self._server = server
        self._setting = setting
        if not server.user or not server.key_file:
            raise SetupError(f"SFTP needs a user and a private key; set {setting}.user and key_file")
        key = _read_key(server.key_file, f"{setting}.key_file")
        try:
            known_hosts = asyncssh.read_known_hosts(str(server.known_hosts.expanduser()))
        except (OSError, ValueError) as error:
            raise SetupError(
                f"cannot use {server.known_hosts} ({_why(error)}); "
                f"set {setting}.known_hosts to a file with NSE's host keys"
            ) from None
        self._options: dict[str, Any] = {
            "username": server.user,
            "client_keys": [key],
            "known_hosts": known_hosts,
            "preferred_auth": "publickey",
            "kex_algs": "-*sha1",  # NSE's servers refuse these
            "keepalive_interval": 30,
            # Only the settings decide, never the account's own SSH configuration or agent.
            "config": None,
            "agent_path": None,
            "x509_trusted_certs": None,
        }

    @asynccontextmanager
    async def open(self, address: str) -> AsyncIterator[FileStore]:
        connection = await self._reach(address, asyncssh.connect(*split_address(address), **self._options))
        try:
            client = await self._reach(address, connection.start_sftp_client(path_errors="surrogateescape"))
            yield _SftpStore(client, address, self._server.timeout_seconds)
        finally:
            connection.abort()  # a polite close would wait on a server that may be hung

    async def _reach(self, address: str, step: Awaitable[Result]) -> Result:
        server = self._server
        try:
            return await asyncio.wait_for(step, server.timeout_seconds)
        except asyncssh.HostKeyNotVerifiable:
            raise AccessError(
                f"the host key of {address} is not the one in {server.known_hosts}; "
                "confirm its fingerprint with NSE, then add it from ssh-keyscan"
            ) from None
        except asyncssh.PermissionDenied:
            raise AccessError(
                f"{address} refused the key of {server.user}; "
                f"check {self._setting}.user, and that NSE has the public half of {server.key_file}"
            ) from None
        except (OSError, UnicodeError, asyncssh.Error) as error:
            raise UnavailableError(
                f"cannot reach {address} ({_why(error)}); check the address and the line"
            ) from None


class _SftpStore:
    def __init__(self, client: asyncssh.SFTPClient, address: str, timeout: float) -> None:
        self._client = client
        self._address = address
        self._timeout = timeout

    async def list(self, folder: PurePosixPath) -> list[DirEntry]:
        found = []
        entries = self._client.scandir(str(folder))
        while entry := await self._ask(anext(entries, None)):
            name = str(entry.filename)
            if name in (".", "..") or "/" in name:
                continue
            with suppress(OSError):
                is_link = entry.attrs.type == asyncssh.FILEXFER_TYPE_SYMLINK
                found.append(
                    await self.stat(folder / name) if is_link else _listed(folder / name, entry.attrs)
                )
        return found

    async def stat(self, path: PurePosixPath) -> DirEntry:
        return _listed(path, await self._ask(self._client.stat(str(path))))

    async def read(self, path: PurePosixPath, most: int) -> bytes:
        """In pieces, so that the time limit catches a dead line and spares a slow one."""
        file = await self._ask(self._client.open(str(path), "rb"))
        pieces: list[bytes] = []
        try:
            while most and (piece := await self._ask(file.read(min(most, _PIECE_BYTES)))):
                assert isinstance(piece, bytes)
                pieces.append(piece)
                most -= len(piece)
        except OSError:
            await self._ask(file.close())
            raise
        await self._ask(file.close())
        return b"".join(pieces)

    async def _ask(self, request: Awaitable[Result]) -> Result:
        try:
            async with asyncio.timeout(self._timeout):
                return await request
        except (asyncssh.SFTPNoSuchFile, asyncssh.SFTPNoSuchPath):
            raise FileNotFoundError(errno.ENOENT, "No such file or directory") from None
        except (OSError, asyncssh.Error) as error:
            if isinstance(error, asyncssh.SFTPError) and not isinstance(error, _LINK_ERRORS):
                raise OSError(errno.EIO, error.reason) from None
            raise UnavailableError(f"lost {self._address} ({_why(error)}); connecting again") from None


def _read_key(path: Path, setting: str) -> asyncssh.SSHKey:
    data = b""
    try:
        data = path.expanduser().read_bytes()
        return asyncssh.import_private_key(data)
    except (OSError, ValueError) as error:
        why = _why(error)
        remedy = f"set {setting} to a private key"
    if b"PuTTY-User-Key-File" in data:  # what NSE's guide has a Windows user make
        why = "it is in PuTTY's format"
        remedy = (
            "convert it with puttygen KEY.ppk -O private-openssh -o KEY, or with Conversions > "
            f"Export OpenSSH key in PuTTYgen, and set {setting} to the new file"
        )
    elif b"PUBLIC KEY" in data or data.startswith((b"ssh-", b"ecdsa-")):
        why = "it is a public key"
    elif "passphrase" in why.lower():
        remedy += " with no passphrase"
    raise SetupError(f"cannot use {path} ({why}); {remedy}")


def _listed(path: PurePosixPath, attributes: asyncssh.SFTPAttrs) -> DirEntry:
    is_folder = attributes.type == asyncssh.FILEXFER_TYPE_DIRECTORY
    return DirEntry(path, is_folder, attributes.size or 0, attributes.mtime or 0)


def _why(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or "timed out"
