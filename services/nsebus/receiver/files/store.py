"""Somewhere to list and read files, the one that is a local folder, and the loop that reads one."""

import asyncio
import stat
import threading
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, Protocol

from nsebus.base.errors import SetupError

_LOOK_SECONDS = 0.05


def run_until(
    stopping: threading.Event, work: Coroutine[Any, Any, None], turned: threading.Event | None = None
) -> None:
    """Every remote request has a time limit, so a loop that turns is a reader that is not stuck."""

    async def supervise() -> None:
        task = asyncio.create_task(work)
        while not task.done():
            if turned:
                turned.set()
            if stopping.is_set():
                task.cancel()
            await asyncio.wait([task], timeout=_LOOK_SECONDS)
        with suppress(asyncio.CancelledError):
            task.result()

    asyncio.run(supervise())


class AccessError(SetupError):
    """This server or folder cannot be used as it is set up, though another may."""


class DirEntry(NamedTuple):
    """One version of a file or folder, as a listing shows it."""

    path: PurePosixPath
    is_folder: bool
    size: int
    modified: float
    """Seconds since 1970, by the server's clock."""


class FileStore(Protocol):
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
async def open_folder(folder: str) -> AsyncIterator[FileStore]:
    if not Path(folder).is_dir():
        raise AccessError(f"there is no folder {folder}; make it, or correct the source's folder")
    yield LocalStore()
