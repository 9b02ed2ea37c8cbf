"""Somewhere to list and read files, and the one that is a local folder."""

import asyncio
import stat
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple, Protocol

from nsebus.base.errors import SetupError


class AccessError(SetupError):
    """This server or folder cannot be used as it is set up, though another may."""


class DirEntry(NamedTuple):
    """One version of a file or folder, as a listing shows it."""

    path: PurePosixPath
    is_folder: bool
    size: int
    modified: float
    """Seconds since 1970, by the server's clock."""


class Store(Protocol):
    """An OSError concerns one path. An UnavailableError means that the whole store is gone."""

    async def list(self, folder: PurePosixPath) -> list[DirEntry]: ...

    async def stat(self, path: PurePosixPath) -> DirEntry: ...

    async def read(self, path: PurePosixPath, most: int) -> bytes: ...


class LocalStore:
    async def list(self, folder: PurePosixPath) -> list[DirEntry]:
        await asyncio.sleep(0)  # lets a stop through
        found = []
        for path in Path(folder).iterdir():
            with suppress(OSError):  # renamed since it was listed, or no real file
                found.append(await self.stat(folder / path.name))
        return found

    async def stat(self, path: PurePosixPath) -> DirEntry:
        status = Path(path).stat()
        if not (stat.S_ISDIR(status.st_mode) or stat.S_ISREG(status.st_mode)):
            raise OSError("not a regular file")  # reading a pipe would never end
        return DirEntry(path, stat.S_ISDIR(status.st_mode), status.st_size, status.st_mtime)

    async def read(self, path: PurePosixPath, most: int) -> bytes:
        await asyncio.sleep(0)
        with Path(path).open("rb") as file:
            return file.read(most)


@asynccontextmanager
async def open_folder(folder: str) -> AsyncIterator[Store]:
    if not Path(folder).is_dir():
        raise AccessError(f"there is no folder {folder}; make it, or correct the source's folder")
    yield LocalStore()
