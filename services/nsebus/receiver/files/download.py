"""Holds a file back until it is complete: by its own bytes, or by staying unchanged for long enough."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from nsebus.base.clock import SECOND, Clock
from nsebus.base.settings.source import Server
from nsebus.receiver.files.completeness import Completeness
from nsebus.receiver.files.store import DirEntry, Store


class Download(NamedTuple):
    """A file's content, and what that says about its completeness."""

    content: bytes
    completeness: Completeness


@dataclass
class _Watched:
    since: int
    completeness: Completeness | None = None


class Downloader:
    """Fetches a file only once its writer seems to have finished."""

    def __init__(self, server: Server, clock: Clock) -> None:
        self._server = server
        self._clock = clock
        self._watched: dict[DirEntry, _Watched] = {}

    def watch(self, files: Iterable[DirEntry]) -> None:
        """These and no others. A file whose size or time has changed is a new one."""
        at = self._clock()
        self._watched = {file: self._watched.get(file) or _Watched(at) for file in files}

    async def fetch(
        self,
        store: Store,
        file: DirEntry,
        judge: Callable[[bytes], Completeness],
        *,
        is_overtaken: bool = False,
    ) -> Download | None:
        """None while it is too early. `is_overtaken` says that its writer has gone on to a later file."""
        watched = self._watched[file]
        if watched.completeness and not self._is_due(watched, is_overtaken):
            return None
        content = await store.read(file.path, file.size + 1)
        watched.completeness = judge(content)
        if len(content) != file.size or not self._is_due(watched, is_overtaken):
            return None
        return Download(content, watched.completeness)

    def _is_due(self, watched: _Watched, is_overtaken: bool) -> bool:
        if watched.completeness is Completeness.CERTAIN:
            return True
        is_likely = watched.completeness is Completeness.LIKELY or (
            watched.completeness is Completeness.EMPTY and is_overtaken
        )
        wait = self._server.settle_seconds if is_likely else self._server.unfinished_seconds
        return self._clock() - watched.since >= wait * SECOND
