"""Fetches Corporate v2's attachments over SFTP, waits for late ones, and says where each is."""

import asyncio
import hashlib
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any

import structlog

from nsebus.base import metrics
from nsebus.base.clock import SECOND
from nsebus.base.errors import NsebusError, SetupError, UnavailableError
from nsebus.base.files import replacing
from nsebus.base.settings.root import home
from nsebus.base.settings.source import Attachments
from nsebus.receiver.failover import Failover
from nsebus.receiver.files import completeness
from nsebus.receiver.files.attachment_queue import Attachment, AttachmentQueue, is_plain_name, named_in
from nsebus.receiver.files.download import Downloader
from nsebus.receiver.files.event_loop import run_until
from nsebus.receiver.files.sftp import SftpServer
from nsebus.receiver.files.store import AccessError, DirEntry, Store
from nsebus.receiver.notices import Send
from nsebus.receiver.recorder import Recorder
from nsebus.receiver.streams.inspector import Inspection

log = structlog.get_logger(__name__)

_ANNOUNCE_SECONDS = 0.1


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
        self._queue.add(named_in(inspection, at))

    def fetch(self) -> None:
        run_until(self._recorder.stopping, self._run_with_failover())

    def announce(self, send: Send) -> None:
        """In a thread of its own, so that fetching never waits on Kafka."""
        sender = {"source": self._recorder.name, "receiver": self._recorder.status.origin}
        while not self._recorder.stopping.wait(_ANNOUNCE_SECONDS):
            with suppress(NsebusError):  # the spool producer says what is wrong with Kafka
                for item in self._queue.unannounced:
                    send(item.symbol or "", sender | item.model_dump(exclude={"announced"}))
                    self._queue.update(item, announced=True)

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

    async def _collect(self, store: Store) -> str | None:
        """Gives what went wrong, if anything did."""
        trouble = None
        present = [(item, file) for item in self._queue.unfetched if (file := await self._find(store, item))]
        self._downloader.watch(file for _, file in present)
        for item, file in present:
            try:
                if fetched := await self._downloader.fetch(store, file, completeness.of_attachment):
                    self._keep(item, fetched.content)
            except OSError as error:
                trouble = f"cannot fetch {file.path} to {self._folder} ({error.strerror}); check both"
        return trouble

    async def _find(self, store: Store, item: Attachment) -> DirEntry | None:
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
        with replacing(path) as draft:
            draft.write_bytes(content)
        self._finish(item, "FETCHED", path=str(path), size=len(content), sha256=digest)

    def _finish(self, item: Attachment, state: str, **found: Any) -> None:
        (log.info if found else log.warning)("attachment", name=item.attachment, state=state)
        metrics.ATTACHMENTS.labels(self._recorder.name, state.lower()).inc()
        self._queue.update(item, state=state, **found)
