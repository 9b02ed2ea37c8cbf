"""The archive's files, in a folder or on S3. Each appears whole or not at all."""

import os
import re
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from nsebus.base.clock import to_date, to_days
from nsebus.base.errors import SetupError
from nsebus.base.settings.root import Archive
from nsebus.bus.archive.formats import Checkpoint, Footer, Label, SourceDay, Stored

S = TypeVar("S", bound=Stored)

FOOTER_KEY = b"nsebus"
OWN_FOLDER = "_nsebus"
"""Spark and pyarrow pass over a name that starts with an underscore."""
_DRAFTS = f"{OWN_FOLDER}/drafts"
_LABEL = f"{OWN_FOLDER}/archive.json"
_DAY_FILE = re.compile(r"trade_date=(\d{4}-\d\d-\d\d)/([A-Za-z0-9][\w-]*)\.parquet")
_ABANDONED_SECONDS = 86_400
_CANNOT_WRITE = "check the space left and the right to write. What was archived before is whole"


class Store:
    """One `[archive] location`."""

    def __init__(self, settings: Archive) -> None:
        url = urlsplit(location := settings.location or "")
        self.is_local = url.scheme != "s3"
        if self.is_local:
            path = unquote(url.path) if location.startswith("file://") else location
            self.name = self.root = str(Path(path).expanduser().absolute())
            self._files = fs.LocalFileSystem()
        else:
            self.name = f"s3://{url.netloc.rpartition('@')[2]}{url.path}".rstrip("/")  # without any keys
            self._files, self.root = self._connect(settings)

    def _connect(self, settings: Archive) -> tuple[Any, str]:
        url, options = urlsplit(settings.location or ""), {}
        if region := settings.region or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
            options["region"] = region
        if settings.endpoint:
            scheme, _, address = settings.endpoint.rstrip("/").rpartition("://")
            options |= {"scheme": scheme or "https", "endpoint_override": address}
        query = urlencode(options | dict(parse_qsl(url.query)))
        try:
            files, root = fs.FileSystem.from_uri(url._replace(query=query).geturl())
        except (OSError, pa.ArrowException):  # its text may quote the URL, keys and all
            raise SetupError(
                f"cannot use {self.name}; check archive.location, and set archive.region or archive.endpoint"
            ) from None
        return files, root.rstrip("/")

    def read_label(self) -> Label | None:
        """None if nothing was ever archived here."""
        return self._read(Label, _LABEL, "delete it, and run nsebus archive")

    def write_label(self, label: Label) -> None:
        self._write(_LABEL, label)

    def read_checkpoint(self, topic: str) -> Checkpoint:
        found = self._read(Checkpoint, f"{OWN_FOLDER}/{topic}.json", "delete it, and run nsebus archive")
        return found or Checkpoint()

    def write_checkpoint(self, topic: str, checkpoint: Checkpoint) -> None:
        self._write(f"{OWN_FOLDER}/{topic}.json", checkpoint)

    def days(self, topic: str) -> list[SourceDay]:
        """Those that have a file."""
        folder, found = f"{self.root}/{topic}", []
        with self._failing("list", topic, "check the [archive] settings and the right to read"):
            for info in self._list(folder):
                if match := _DAY_FILE.fullmatch(info.path, len(folder) + 1):
                    with suppress(ValueError):
                        found.append(SourceDay(match[2], to_days(date.fromisoformat(match[1]))))
        return sorted(found)

    @contextmanager
    def open_day(self, topic: str, day: SourceDay) -> Iterator[tuple[Any, Footer]]:
        """A `ParquetFile`, and what its footer says."""
        path, remedy = (
            _day_path(topic, day),
            "if it stays so, restore it or delete it, and run nsebus archive",
        )
        with self._failing("read", path, remedy), self._files.open_input_file(f"{self.root}/{path}") as file:
            parquet = pq.ParquetFile(file, pre_buffer=not self.is_local, page_checksum_verification=True)
            said = (parquet.metadata.metadata or {}).get(FOOTER_KEY, b"")
            yield parquet, Footer.unpack(said, f"{self.name}/{path}", remedy)

    @contextmanager
    def replacing_day(self, topic: str, day: SourceDay) -> Iterator[Path]:
        """Gives a local draft to write. If none is written, the day's file is removed."""
        with self._replacing(_day_path(topic, day)) as draft:
            yield draft

    def remove_abandoned_drafts(self) -> None:
        """Those that a killed run left. Call it with the lock, which on S3 keeps out no other machine."""
        with self._failing("clear", _DRAFTS, _CANNOT_WRITE):
            for info in self._list(f"{self.root}/{_DRAFTS}"):
                if info.is_file and (self.is_local or time.time() - info.mtime_ns / 1e9 > _ABANDONED_SECONDS):
                    self._files.delete_file(info.path)

    def _list(self, folder: str) -> list[Any]:
        return list(self._files.get_file_info(fs.FileSelector(folder, allow_not_found=True, recursive=True)))

    def _read(self, kind: type[S], path: str, remedy: str) -> S | None:
        with self._failing("read", path, "check the [archive] settings and the right to read"):
            try:
                with self._files.open_input_stream(f"{self.root}/{path}") as file:
                    return kind.unpack(file.read(), f"{self.name}/{path}", remedy)
            except FileNotFoundError:
                return None

    def _write(self, path: str, stored: Stored) -> None:
        with self._replacing(path) as draft:
            draft.write_bytes(stored.pack())

    @contextmanager
    def _replacing(self, path: str) -> Iterator[Path]:
        target, name = f"{self.root}/{path}", f"{uuid.uuid4().hex}.part"
        draft = Path(self.root, _DRAFTS, name) if self.is_local else Path(tempfile.gettempdir(), name)
        with self._failing("write", path, _CANNOT_WRITE):
            draft.parent.mkdir(parents=True, exist_ok=True)
            try:
                yield draft
                if not draft.exists():
                    self._remove(target)
                elif self.is_local:
                    _rename_durably(draft, Path(target))
                else:
                    self._upload(draft, target)
            finally:
                draft.unlink(missing_ok=True)

    def _upload(self, draft: Path, target: str) -> None:
        """By way of another key, since pyarrow completes an upload that an error has cut short."""
        uploaded = f"{self.root}/{_DRAFTS}/{draft.name}"
        with draft.open("rb") as source, self._files.open_output_stream(uploaded) as upload:
            upload.upload(source, 8 << 20)
        self._files.move(uploaded, target)

    def _remove(self, target: str) -> None:
        with suppress(FileNotFoundError):
            self._files.delete_file(target)
        if self.is_local:
            with suppress(OSError):  # another source's file is still there
                Path(target).parent.rmdir()

    @contextmanager
    def _failing(self, verb: str, path: str, remedy: str) -> Iterator[None]:
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())
            raise SetupError(f"cannot {verb} {self.name}/{path} ({cause}); {remedy}") from None


def _day_path(topic: str, day: SourceDay) -> str:
    return f"{topic}/trade_date={to_date(day.trade_date)}/{day.source}.parquet"


def _rename_durably(draft: Path, target: Path) -> None:
    """A checkpoint must not outlast, in a power cut, the files that it speaks of."""
    _sync(draft)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft.replace(target)
    for folder in target.parents[:2]:
        _sync(folder)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
