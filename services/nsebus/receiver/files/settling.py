"""Holds a file back until it is whole: by its own bytes, or by staying unchanged for long enough."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from nsebus.base.clock import SECOND, Clock
from nsebus.base.settings.source import Server
from nsebus.receiver.files.store import Listed, Store
from nsebus.receiver.files.wholeness import Wholeness


class Fetched(NamedTuple):
    content: bytes
    wholeness: Wholeness


@dataclass
class _Watched:
    since: int
    wholeness: Wholeness | None = None


class Settling:
    def __init__(self, server: Server, clock: Clock) -> None:
        self._server = server
        self._clock = clock
        self._watched: dict[Listed, _Watched] = {}

    def watch(self, files: Iterable[Listed]) -> None:
        """These and no others. A file whose size or time has changed is a new one."""
        at = self._clock()
        self._watched = {file: self._watched.get(file) or _Watched(at) for file in files}

    async def fetch(
        self, store: Store, file: Listed, judge: Callable[[bytes], Wholeness], *, is_overtaken: bool = False
    ) -> Fetched | None:
        """None while it is too early. `is_overtaken` says that its writer has gone on to a later file."""
        watched = self._watched[file]
        if watched.wholeness and not self._is_due(watched, is_overtaken):
            return None
        content = await store.read(file.path, file.size + 1)
        watched.wholeness = judge(content)
        if len(content) != file.size or not self._is_due(watched, is_overtaken):
            return None
        return Fetched(content, watched.wholeness)

    def _is_due(self, watched: _Watched, is_overtaken: bool) -> bool:
        if watched.wholeness is Wholeness.PROVEN:
            return True
        is_likely = watched.wholeness is Wholeness.LIKELY or (
            watched.wholeness is Wholeness.EMPTY and is_overtaken
        )
        wait = self._server.settle_seconds if is_likely else self._server.unfinished_seconds
        return self._clock() - watched.since >= wait * SECOND
