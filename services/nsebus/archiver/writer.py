"""Changes an archive, so that each file appears whole or not at all, and always matches the catalogue."""

import fcntl
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings
from nsebus.base.settings.root import home
from nsebus.base.waiting import wait_for
from nsebus.bus.day_index import SourceDay
from nsebus.reader import archive_format as layout
from nsebus.reader.archive_format import VERSION, DayRecord, FileRecord, Label, Stored
from nsebus.reader.days import own_location
from nsebus.reader.store import ArchiveStore

_CANNOT_WRITE = "check the space left and the right to write. What was archived before is whole"


class FileChange(NamedTuple):
    """Of one topic on one day."""

    before: FileRecord
    after: FileRecord
    draft: Path | None = None
    """The new file. With none, the old one stays as long as the record has rows."""


class ArchiveWriter:
    """Use it within `writing`."""

    def __init__(
        self, store: ArchiveStore, drafts: Path, settings: Settings, progress: Callable[[], None]
    ) -> None:
        self.store = store
        self._drafts = drafts
        self._floor = settings.archive.min_free_gb
        self._progress = progress

    def progress(self) -> None:
        """Call it often. It raises if the run must stop, or if it would crowd out the spool or the broker."""
        self._progress()
        for folder in (self._drafts, tempfile.gettempdir()):
            if shutil.disk_usage(folder).free < self._floor * 1e9 and _is_beside(folder, self._drafts):
                raise SetupError(
                    f"the disk of {folder} has less free than archive.min_free_gb, {self._floor:g}; "
                    "make room, set archive.keep_days, or move archive.location"
                )

    def new_draft(self) -> Path:
        return self._drafts / f"{uuid.uuid4().hex}.part"

    @contextmanager
    def failing(self, path: str) -> Iterator[None]:
        with self.store.failing("write", path, _CANNOT_WRITE):
            yield

    def change_day(
        self, day: SourceDay, page: DayRecord, changes: Mapping[str, FileChange]
    ) -> dict[str, str]:
        """Gives, by topic, why a file could not be put in place."""
        replaced = {topic: change for topic, change in changes.items() if change.draft}
        for topic, (before, after, _) in replaced.items():
            page.topics[topic] = after.model_copy(update={"former": before})
        if replaced:
            self.write(layout.record_of(day), page)
        failures = {}
        for topic, change in changes.items():
            try:
                if change.draft:
                    self.put(change.draft, layout.file_of(topic, day))
                page.topics[topic] = change.after
            except SetupError as error:
                failures[topic] = str(error)
        self.write(layout.record_of(day), page)
        for topic, change in changes.items():
            if not change.after.rows:
                self.remove(layout.file_of(topic, day))
        return failures

    def write(self, path: str, stored: Stored) -> None:
        self.write_bytes(path, stored.pack())

    def write_bytes(self, path: str, data: bytes) -> None:
        draft = self.new_draft()
        with self.failing(path):
            draft.write_bytes(data)
        self.put(draft, path)

    def put(self, draft: Path, path: str) -> None:
        """The draft is gone afterwards."""
        try:
            with self.failing(path):
                if self.store.is_local:
                    self._rename(draft, path)
                else:
                    with self._s3_errors():
                        self._s3.upload_file(str(draft), *self._bucket_and_key(path))
        finally:
            draft.unlink(missing_ok=True)

    def remove(self, path: str) -> None:
        with self.failing(path):
            if not self.store.is_local:
                bucket, key = self._bucket_and_key(path)
                with self._s3_errors():
                    self._s3.delete_object(Bucket=bucket, Key=key)
                return
            target = Path(self.store.root, path)
            with suppress(FileNotFoundError, NotADirectoryError):
                target.unlink()
            with suppress(OSError):  # another source's file is still there
                target.parent.rmdir()

    def _rename(self, draft: Path, path: str) -> None:
        """The catalogue must not outlast, in a power cut, the files that it speaks of."""
        target = Path(self.store.root, path)
        if path.startswith(layout.PRIVATE_FOLDER):
            Path(self.store.root, layout.PRIVATE_FOLDER).mkdir(mode=0o700, exist_ok=True)
            draft.chmod(0o600)
        _sync(draft)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.replace(target)
        for folder in target.parents[:2]:
            _sync(folder)

    def _bucket_and_key(self, path: str) -> list[str]:
        return f"{self.store.root}/{path}".split("/", 1)

    @cached_property
    def _s3(self) -> Any:
        """Not pyarrow's, which completes an upload that an error has cut short."""
        import boto3  # slow to import

        endpoint = self.store.endpoint
        url = endpoint if not endpoint or "://" in endpoint else f"https://{endpoint}"
        return boto3.client("s3", region_name=self.store.region, endpoint_url=url)

    @contextmanager
    def _s3_errors(self) -> Iterator[None]:
        from boto3.exceptions import Boto3Error
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            yield
        except (Boto3Error, BotoCoreError, ClientError) as error:
            raise OSError(str(error)) from None


@contextmanager
def writing(store: ArchiveStore, settings: Settings, progress: Callable[[], None]) -> Iterator[ArchiveWriter]:
    """Waits for another writer to end. S3 has no lock, so there only this NSEBUS_HOME's are seen."""
    own = (
        Path(store.root, layout.OWN_FOLDER)
        if store.is_local
        else home() / "run" / f"archive-{settings.prefix}"
    )
    if store.name == own_location(settings):
        home()  # so that it is made private
    with store.failing("write", layout.OWN_FOLDER, "check archive.location and NSEBUS_HOME"):
        own.mkdir(parents=True, exist_ok=True)
        lock = (own / "lock").open("a")

    def take_lock() -> bool:
        with suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        return False

    with lock:
        wait_for(take_lock, every=0.5, check=progress)
        drafts = own / "drafts"
        shutil.rmtree(drafts, ignore_errors=True)  # what a killed run left
        with store.failing("write", layout.OWN_FOLDER, _CANNOT_WRITE):
            drafts.mkdir(mode=0o700)
        writer = ArchiveWriter(store, drafts, settings, progress)
        label = store.label()
        if label is None or label.version < VERSION:
            writer.write(layout.LABEL, Label(prefix=settings.prefix))
        try:
            yield writer
        finally:
            shutil.rmtree(drafts, ignore_errors=True)


def _is_beside(folder: Path | str, drafts: Path) -> bool:
    """Whether the folder is on the disk of the drafts, or of NSEBUS_HOME. A small /tmp is nobody's."""
    return Path(folder).stat().st_dev in {each.stat().st_dev for each in (drafts, home()) if each.exists()}


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
