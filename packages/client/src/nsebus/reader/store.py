"""Reads the archive's files, in a folder or on S3. What it gives has matched the catalogue's digests."""

import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from nsebus.base.clock import to_days
from nsebus.base.errors import IncompleteError, SetupError
from nsebus.base.settings.root import Archive
from nsebus.bus.day_index import SourceDay
from nsebus.reader import archive_format as layout
from nsebus.reader.archive_format import Digest, FileRecord, Footer, Label, Stored

S = TypeVar("S", bound=Stored)

_DAY_FILE = re.compile(r"trade_date=(\d{4}-\d\d-\d\d)/([A-Za-z0-9][\w-]*)\.parquet")
_DAY_RECORD = re.compile(r"(\d{4}-\d\d-\d\d)\.([A-Za-z0-9][\w-]*)\.json")
_CANNOT_READ = "check the [archive] settings and the right to read"


class DamagedFileError(IncompleteError):
    """A file is not the one that the catalogue describes."""

    def __init__(self, place: str, day: SourceDay) -> None:
        super().__init__(
            f"{place}, which holds {day}, is damaged or is another copy; run nsebus archive, "
            "which writes it again while Kafka has the day, or put back the right copy"
        )
        self.day = day


class ArchiveStore:
    """One archive. Paths are relative to its location."""

    def __init__(self, location: str, settings: Archive) -> None:
        url = urlsplit(location)
        self.is_local = url.scheme != "s3"
        self.endpoint = settings.endpoint
        self.region = settings.region or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        if self.is_local:
            path = unquote(url.path) if location.startswith("file://") else location
            self.name = self.root = str(Path(path).expanduser().absolute())
            self._files = fs.LocalFileSystem()
            return
        self.root = f"{url.netloc}{url.path}".rstrip("/")
        self.name = f"s3://{self.root}"
        with self.failing("use", "", "check archive.location, and set archive.region or archive.endpoint"):
            if not (self.region or self.endpoint):
                self.region = fs.resolve_s3_region(url.netloc)
            self._files = fs.S3FileSystem(region=self.region, endpoint_override=self.endpoint)

    def label(self) -> Label | None:
        """None if nothing was ever archived here."""
        return self.read(Label, layout.LABEL)

    def read(self, kind: type[S], path: str) -> S | None:
        data = self.read_bytes(path)
        return None if data is None else kind.unpack(data, f"{self.name}/{path}")

    def read_bytes(self, path: str) -> bytes | None:
        with self.failing("read", path, _CANNOT_READ), suppress(FileNotFoundError):
            return bytes(self.open(path).read())
        return None

    def files_in(self, folder: str) -> list[str]:
        with self.failing("list", folder, _CANNOT_READ):
            selector = fs.FileSelector(f"{self.root}/{folder}", allow_not_found=True, recursive=True)
            found = self._files.get_file_info(selector)
        return [each.path.removeprefix(f"{self.root}/") for each in found if each.is_file]

    def open(self, path: str) -> Any:
        return self._files.open_input_file(f"{self.root}/{path}")

    def catalogued_days(self) -> set[SourceDay]:
        return set(self._days_in(layout.CATALOGUE_FOLDER, _DAY_RECORD))

    def sizes(self, topic: str) -> dict[SourceDay, int]:
        """Of the topic's files. One that this user may not see is as good as missing."""
        return self._days_in(layout.folder_of(topic), _DAY_FILE)

    def topics(self) -> list[str]:
        """Those that have a folder."""
        with self.failing("list", "", _CANNOT_READ):
            found = self._files.get_file_info(fs.FileSelector(self.root, allow_not_found=True))
            private = fs.FileSelector(f"{self.root}/{layout.PRIVATE_FOLDER}", allow_not_found=True)
            with suppress(PermissionError):
                found += self._files.get_file_info(private)
        return [each.base_name for each in found if not each.is_file]

    def record_from_footer(self, topic: str, day: SourceDay) -> FileRecord:
        """For a file that the catalogue lacks."""
        with self.open_day(topic, day, None) as parquet:
            said = (parquet.metadata.metadata or {}).get(layout.FOOTER_KEY, b"")
            footer = Footer.unpack(said, f"{self.name}/{layout.file_of(topic, day)}")
            return FileRecord.from_footer(footer, parquet.metadata.num_rows)

    @contextmanager
    def open_day(self, topic: str, day: SourceDay, digest: Digest | None) -> Iterator[Any]:
        """A `ParquetFile`, whose reads raise DamagedFileError rather than give a wrong byte."""
        with self.open_checked(topic, day, digest) as file:
            try:
                yield pq.ParquetFile(file, pre_buffer=False, page_checksum_verification=digest is None)
            except (OSError, pa.ArrowInvalid):
                if digest:
                    raise
                raise DamagedFileError(f"{self.name}/{layout.file_of(topic, day)}", day) from None

    @contextmanager
    def open_checked(self, topic: str, day: SourceDay, digest: Digest | None) -> Iterator[Any]:
        path = layout.file_of(topic, day)
        damaged = DamagedFileError(f"{self.name}/{path}", day)
        with self.failing("read", path, _CANNOT_READ):
            try:
                file = self.open(path)
            except (FileNotFoundError, NotADirectoryError):
                raise damaged from None
            with file:
                yield _CheckedFile(file, digest, damaged) if digest else file

    def is_sound(self, topic: str, day: SourceDay, digest: Digest | None) -> bool:
        """It reads the whole file."""
        with suppress(DamagedFileError), self.open_checked(topic, day, digest) as file:
            while file.read(1 << 20):
                pass
            return True
        return False

    @contextmanager
    def failing(self, verb: str, path: str, remedy: str) -> Iterator[None]:
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())
            raise SetupError(f"cannot {verb} {self.name}/{path} ({cause}); {remedy}") from None

    def _days_in(self, folder: str, pattern: re.Pattern[str]) -> dict[SourceDay, int]:
        root = f"{self.root}/{folder}"
        found = {}
        with self.failing("list", folder, _CANNOT_READ), suppress(PermissionError, NotADirectoryError):
            for info in self._files.get_file_info(
                fs.FileSelector(root, allow_not_found=True, recursive=True)
            ):
                match = pattern.fullmatch(info.path, len(root) + 1)
                if match:
                    with suppress(ValueError):
                        found[SourceDay(match[2], to_days(date.fromisoformat(match[1])))] = info.size
        return found


class _CheckedFile(io.RawIOBase):
    """Gives a block's bytes only if they have the sum that the digest says."""

    def __init__(self, file: Any, digest: Digest, damaged: DamagedFileError) -> None:
        if file.size() != digest.size:
            raise damaged

        @lru_cache(maxsize=3)
        def block(number: int) -> bytes:
            data: bytes = file.read_at(digest.block_size, number * digest.block_size)
            if zlib.crc32(data) != digest.crc32s[number]:
                raise damaged
            return data

        self._block = block
        self._digest = digest
        self._at = 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._digest.size)[whence]
        return self._at

    def tell(self) -> int:
        return self._at

    def read(self, size: int = -1) -> bytes:
        stop = self._digest.size if size < 0 else min(self._at + size, self._digest.size)
        parts = []
        while self._at < stop:
            number, start = divmod(self._at, self._digest.block_size)
            parts.append(self._block(number)[start : start + stop - self._at])
            self._at += len(parts[-1])
        return b"".join(parts)
