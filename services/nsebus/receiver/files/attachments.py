"""Fetches Corporate v2's attachments over SFTP, waits for late ones, and says where each is."""

import asyncio
import errno
import hashlib
import shutil
import threading
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path, PurePosixPath
from typing import Any, Literal

import structlog
from pydantic import BaseModel, Field

from nsebus.base.clock import SECOND, trade_date_at
from nsebus.base.errors import NsebusError, SetupError, UnavailableError
from nsebus.base.files import replacing
from nsebus.base.settings.root import home
from nsebus.base.settings.source import Attachments
from nsebus.codec.cells import text_of
from nsebus.feeds.corporate import ANNOUNCEMENT
from nsebus.receiver.failover import Failover
from nsebus.receiver.files.download import Downloader, of_attachment
from nsebus.receiver.files.sftp import SftpServer
from nsebus.receiver.files.store import AccessError, DirEntry, FileStore, run_until
from nsebus.receiver.notices import Announce
from nsebus.receiver.recorder import Recorder
from nsebus.receiver.state import StateFile
from nsebus.receiver.streams.inspector import Inspection
from nsebus.runtime import metrics

log = structlog.get_logger(__name__)

_LONGEST_NAME = 200  # bytes: a file system takes 255, and a draft's name is longer than its file's
_KEPT_LOCALLY = timedelta(days=3)
_SPARED_BYTES = 1 << 30
"""Left free for the spool, which may be on the same disk."""
_ANNOUNCE_SECONDS = 0.1


class Attachment(BaseModel):
    """The fields are those of the attachment topic."""

    trade_date: date
    sequence: int
    ts_recv: int
    symbol: str | None
    attachment: str
    state: Literal["FETCHED", "MISSING", "REFUSED"] | None = None
    path: str | None = None
    size: int | None = None
    sha256: str | None = None
    chunk_offset: int | None = None
    announced: bool = False

    @property
    def key(self) -> tuple[date, int, str]:
        return self.trade_date, self.sequence, self.attachment


class PendingAttachments(StateFile):
    items: list[Attachment] = Field(default_factory=list)


def is_plain_name(name: str) -> bool:
    """Whether it can only ever be a file directly inside a folder, here and on the server."""
    is_path = name.startswith(".") or "/" in name or "\\" in name
    return not is_path and name.isprintable() and 0 < len(name.encode()) <= _LONGEST_NAME


def named_in(inspection: Inspection, at: int) -> list[Attachment]:
    return [
        Attachment(
            trade_date=trade_date_at(at),
            sequence=message.sequence,
            ts_recv=at,
            symbol=text_of(message.data[ANNOUNCEMENT.span("symbol")]) or None,
            attachment=name,
        )
        for message, known in inspection.messages
        if known.layout is ANNOUNCEMENT
        and len(message.data) >= ANNOUNCEMENT.size
        and (name := text_of(message.data[ANNOUNCEMENT.span("attachment")]))
    ]


class AttachmentQueue:
    """The attachments to fetch and announce. One thread adds, one fetches and one announces."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._mutex = threading.Lock()
        self._items = {
            item.key: item for item in (PendingAttachments.load(path) or PendingAttachments()).items
        }

    @property
    def unfetched(self) -> list[Attachment]:
        with self._mutex:
            return [item for item in self._items.values() if item.state is None]

    @property
    def unannounced(self) -> list[Attachment]:
        with self._mutex:
            return [item for item in self._items.values() if item.state and not item.announced]

    def add(self, named: Iterable[Attachment]) -> list[Attachment]:
        """Gives the finished ones that are now old enough to forget. A twin group repeats recent ones."""
        with self._mutex:
            new = {item.key: item for item in named if item.key not in self._items}
            if not new:
                return []
            oldest = max(item.trade_date for item in new.values()) - _KEPT_LOCALLY
            old = [item for item in self._items.values() if item.announced and item.trade_date < oldest]
            for item in old:
                del self._items[item.key]
            self._items |= new
            self._save()
            return old

    def update(self, item: Attachment, **changes: Any) -> None:
        with self._mutex:
            self._items[item.key] = item.model_copy(update=changes)
            self._save()

    def _save(self) -> None:
        PendingAttachments(items=list(self._items.values())).save(self._path)


def _content_of(item: Attachment) -> bytes | None:
    """None unless it was fetched, and its copy is still as it came."""
    with suppress(OSError):
        content = Path(item.path).read_bytes() if item.path else None
        if content is not None and hashlib.sha256(content).hexdigest() == item.sha256:
            return content
    return None


def attachment_server(name: str, settings: Attachments) -> SftpServer:
    if not settings.addresses:
        raise SetupError(f"attachments have no server; set sources.{name}.attachments.addresses")
    return SftpServer(settings, f"sources.{name}.attachments")


class AttachmentFetcher:
    """Follows one source's attachments, from the announcement that names one to the record of its place."""

    def __init__(self, recorder: Recorder, settings: Attachments, limit: int) -> None:
        self._recorder = recorder
        self._settings = settings
        self._limit = limit
        self._server = attachment_server(recorder.name, settings)
        self._folder = (settings.folder or home() / "attachments" / recorder.name).expanduser().absolute()
        self._queue = AttachmentQueue(recorder.spool.folder / "attachments.json")
        self._downloader = Downloader(settings, recorder.clock)

    def note(self, inspection: Inspection, at: int) -> None:
        for old in self._queue.add(named_in(inspection, at)):
            # The default folder shares the spool's disk. One that was named is the operator's to keep.
            if old.path and old.chunk_offset is not None and not self._settings.folder:
                with suppress(OSError):
                    Path(old.path).unlink()
                    Path(old.path).parent.rmdir()

    def fetch(self) -> None:
        run_until(self._recorder.stopping, self._run_with_failover())

    def announce(self, publish: Announce) -> None:
        """In a thread of its own, so that fetching never waits on Kafka."""
        sender = {"source": self._recorder.name, "receiver": self._recorder.status.origin}
        while not self._recorder.stopping.wait(_ANNOUNCE_SECONDS):
            with suppress(NsebusError):  # the spool producer says what is wrong with Kafka
                for item in self._queue.unannounced:
                    offset = publish(sender | item.model_dump(), _content_of(item))
                    self._queue.update(item, announced=True, chunk_offset=offset)

    async def _run_with_failover(self) -> None:
        """Whatever is wrong with this server, the feed itself goes on."""
        failover = Failover(self._settings.addresses, self._settings.retry_seconds)
        while True:
            try:
                async with self._server.open(failover.address) as store:
                    while True:
                        self._recorder.status.report("attachments", await self._collect(store))
                        failover.worked()
                        await asyncio.sleep(self._settings.poll_seconds)
            except (AccessError, UnavailableError) as error:
                self._recorder.status.report("attachments", f"attachments: {error}")
            await asyncio.sleep(failover.move_on())

    async def _collect(self, store: FileStore) -> str | None:
        """Gives what went wrong, if anything did."""
        trouble = None
        present = [(item, file) for item in self._queue.unfetched if (file := await self._find(store, item))]
        self._downloader.watch(file for _, file in present)
        for item, file in present:
            try:
                fetched = await self._downloader.fetch(store, file, of_attachment)
                if fetched:
                    self._keep(item, fetched.content)
            except OSError as error:
                trouble = f"cannot fetch {file.path} to {self._folder} ({error.strerror}); check both"
        return trouble

    async def _find(self, store: FileStore, item: Attachment) -> DirEntry | None:
        if not is_plain_name(item.attachment):
            self._finish(item, "REFUSED")
            return None
        try:
            file = await store.stat(PurePosixPath(self._settings.root or ".") / item.attachment)
        except OSError:
            if self._recorder.clock() - item.ts_recv > self._settings.wait_seconds * SECOND:
                self._finish(item, "MISSING")
            return None
        if file.is_folder or file.size > self._limit:
            self._finish(item, "REFUSED")
            return None
        return file

    def _keep(self, item: Attachment, content: bytes) -> None:
        digest = hashlib.sha256(content).hexdigest()
        path = self._folder / item.trade_date.isoformat() / item.attachment
        if path.exists() and path.read_bytes() != content:  # an earlier record points to that one
            path = path.with_name(f"{digest[:8]}-{path.name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(path.parent).free < _SPARED_BYTES and not self._settings.folder:
            raise OSError(errno.ENOSPC, "the disk's last gigabyte is left to the spool")
        with replacing(path) as draft:
            draft.write_bytes(content)
        self._finish(item, "FETCHED", path=str(path), size=len(content), sha256=digest)

    def _finish(self, item: Attachment, state: str, **found: Any) -> None:
        (log.info if found else log.warning)("attachment", name=item.attachment, state=state)
        metrics.ATTACHMENTS.labels(self._recorder.name, state.lower()).inc()
        self._queue.update(item, state=state, **found)
