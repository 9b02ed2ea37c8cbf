"""Holds a file back until it is complete: by its own bytes, or by staying unchanged for long enough."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from nsebus.base.clock import SECOND, Clock
from nsebus.base.errors import DataError, Reason
from nsebus.base.settings.source import Server
from nsebus.codec.gzip_files import gunzip, is_gzipped
from nsebus.codec.snapshot_records import whole_size
from nsebus.feeds.files import BHAVCOPY, CSV
from nsebus.receiver.files.store import DirEntry, FileStore

_LINE_ENDS = (b"\n", b"\r", b"\x1a", b"\n\0", b"\r\0", b"\n\0\0\0")  # the last three in UTF-16 and UTF-32


class Completeness(Enum):
    """How sure it is that a file is complete."""

    CERTAIN = auto()
    """A gzip stream that reaches its checksum."""
    LIKELY = auto()
    """It ends where a record ends, as a writer's pause may too."""
    EMPTY = auto()
    CUT = auto()


def of_feed_file(content: bytes, *, kind: str, limit: int) -> Completeness:
    if not content:
        return Completeness.EMPTY
    if is_gzipped(content):
        return Completeness.CERTAIN if _gzip_ends(content, limit) else Completeness.CUT
    ends_well = (
        content.endswith(_LINE_ENDS) if kind in (CSV, BHAVCOPY) else whole_size(content) == len(content)
    )
    return Completeness.LIKELY if ends_well else Completeness.CUT


def of_attachment(content: bytes) -> Completeness:
    if not content:
        return Completeness.EMPTY
    is_cut = content.startswith(b"%PDF-") and b"%%EOF" not in content[-1024:]
    return Completeness.CUT if is_cut else Completeness.LIKELY


def _gzip_ends(content: bytes, limit: int) -> bool:
    """One that inflates past the limit counts as ended: the decoder refuses it, and no wait would help."""
    try:
        gunzip(content, limit)
    except DataError as error:
        return error.reason is Reason.TOO_LARGE
    return True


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
        store: FileStore,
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
