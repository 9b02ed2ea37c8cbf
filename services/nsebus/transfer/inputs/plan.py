"""What `inspect` and `ingest` read, checked and put in order before any of it is used."""

import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import NamedTuple

from nsebus.base.clock import now, trade_date_at
from nsebus.base.errors import DataError, SetupError
from nsebus.base.settings import Source
from nsebus.base.text import decode_document
from nsebus.bus.raw import Raw, Receipt, file_records
from nsebus.codec.frames import framing_of
from nsebus.codec.gzip_files import gunzip, too_large
from nsebus.codec.sheets import has_rows
from nsebus.feeds.catalogue import SPECS
from nsebus.feeds.files import NUMBERED, parse_name
from nsebus.transfer.inputs import identify
from nsebus.transfer.inputs.captures import read_capture


class Input(NamedTuple):
    path: Path
    trade_date: date | None
    """None for a capture that does not say: its packets' times then decide, or else today's date."""


class Plan:
    def __init__(
        self,
        paths: Sequence[Path],
        source: Source,
        trade_date: date | None,
        max_file_bytes: int,
        notice: Callable[[str], None],
    ) -> None:
        self._source, self._date, self._limit, self._notice = source, trade_date, max_file_bytes, notice
        self.damaged = False
        """Whether reading met a cut gzip or pcap file, which leaves no bytes to make a dead letter of."""
        files = [file for path in paths for file in _files_in(path)]
        self.inputs = self._plan_files(files) if source.spec.is_files else self._plan_captures(files)

    @property
    def size(self) -> int:
        return sum(path.stat().st_size for path, _ in self.inputs)

    def raws(self, advance: Callable[[int], None] = lambda _: None) -> Iterator[Raw]:
        feed, origin, today = self._source.feed, f"ingest-{uuid.uuid4().hex[:8]}", trade_date_at(now())
        for path, day in self.inputs:
            if self._source.spec.is_files:
                name = path.name.encode(errors="replace").decode()
                known = parse_name(path.absolute())
                receipt = Receipt(feed, day or today, now(), origin, file_interval=known and known.interval)
                for raw in file_records(receipt, name, path.read_bytes()):
                    yield raw
                    advance(len(raw.data))
                continue
            try:
                for ts_recv, batch in read_capture(path, framing_of(feed), advance):
                    batch_date = day or (trade_date_at(ts_recv) if ts_recv else today)
                    yield Raw(Receipt(feed, batch_date, ts_recv or now(), origin), batch)
            except DataError as error:
                self.damaged = True
                self._notice(f"{path}: {error}; what came before was read")

    def _plan_captures(self, files: list[Path]) -> list[Input]:
        feed, inputs, complaints = self._source.feed, [], []
        for file in files:
            feeds = identify.capture_feeds(file, feed)
            is_other = feeds or parse_name(file) or file.name.startswith(".")
            if feed in feeds or (not is_other and identify.starts_as_batch(file)):
                inputs.append(Input(file, self._date or identify.capture_date(file, self._source)))
            else:
                complaints.append(
                    self._wrong_feed(file) or f"{file} holds no {feed} batch; check the file and --feed"
                )
        # Of one day's capture in parts, those that hold only the master or the end of day have no stamp.
        if len(days := {day for _, day in inputs if day}) == 1:
            inputs = [Input(path, *days) for path, _ in inputs]
        return self._accept(inputs, complaints)

    def _plan_files(self, files: list[Path]) -> list[Input]:
        feed, found, complaints = self._source.feed, [], []
        for file in files:
            name = parse_name(file.absolute())
            unknown = (
                f"{file} is no {feed} file; their names are like {self._source.spec.files.example_names}"
            )
            if name is None or name.feed != feed:
                complaints.append(self._wrong_feed(file) or unknown)
                continue
            if file.stat().st_size > self._limit:
                complaints.append(f"{file}: {too_large(self._limit)}")
                self.damaged = True
                continue
            if self._source.spec.files.content == "rows" and not self._has_stockwise_rows(file):
                complaints.append(self._wrong_feed(file) or unknown)
                continue
            day = name.day or self._date or (self._stamped_date(file) if name.kind in NUMBERED else None)
            found.append((day, name.order, file))
        # An undated master beside dated files belongs with the earliest of them.
        earliest = min((day for day, _, _ in found if day), default=date.max)
        dated = sorted((day or earliest, order, file) for day, order, file in found)
        return self._accept(
            [Input(file, None if day == date.max else day) for day, _, file in dated], complaints
        )

    def _stamped_date(self, file: Path) -> date | None:
        with suppress(DataError):
            return identify.snapshot_date(gunzip(file.read_bytes(), self._limit))
        return None

    def _has_stockwise_rows(self, file: Path) -> bool:
        """An empty file passes, and so does a broken gzip, which becomes a dead letter."""
        with suppress(DataError), file.open("rb") as stream:
            text = decode_document(gunzip(stream.read(self._limit), self._limit))
            return not text.strip() or has_rows(text)
        return True

    def _wrong_feed(self, file: Path) -> str | None:
        name = parse_name(file)
        by_name = [name.feed] if name and name.feed != self._source.feed else []
        feeds = identify.capture_feeds(file, self._source.feed)
        if (
            not feeds
            and name
            and SPECS[name.feed].files.content == "rows"
            and not self._has_stockwise_rows(file)
        ):
            return (
                f"{file} holds no Stock Wise row, and no other feed comes as CSV; give a vendor feed's file. "
                "The reports on NSE's public website, such as its CSV bhavcopy, are in formats of their own"
            )
        feeds = feeds or by_name
        return f"{file} is {feeds[0]} data, not {self._source.feed}; use --feed {feeds[0]}" if feeds else None

    def _accept(self, inputs: list[Input], complaints: list[str]) -> list[Input]:
        if not inputs:
            raise SetupError(complaints[0])
        for complaint in complaints:
            self._notice(f"skipped: {complaint}")
        return inputs


def _files_in(path: Path) -> list[Path]:
    if not path.exists():
        raise SetupError(f"{path} does not exist; check the path")
    if not path.is_dir() and not path.is_file():
        raise SetupError(f"{path} is not a regular file; save its content to one first")
    files = sorted(_walk(path, set()), key=_naturally)
    if not files:
        raise SetupError(f"{path} holds no file; check the path")
    return files


def _walk(path: Path, entered: set[Path]) -> Iterator[Path]:
    """`rglob` would pass over a linked or unreadable folder without a word."""
    if path.is_file():
        yield path
    elif path.is_dir() and path.resolve() not in entered:
        entered.add(path.resolve())
        for entry in sorted(path.iterdir(), key=Path.is_symlink):
            yield from _walk(entry, entered)


def _naturally(path: Path) -> list[str]:
    """Puts part-2 before part-10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"([0-9]+)", str(path))]
