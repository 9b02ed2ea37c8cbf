"""What `inspect` and `ingest` read: checked, dated and put in order before any of it is used."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date
from itertools import count, pairwise
from pathlib import Path
from typing import NamedTuple

from nsebus.base.clock import now, trade_date_at
from nsebus.base.errors import DataError, SetupError
from nsebus.base.settings import Source
from nsebus.bus.raw import Raw, Receipt, file_records, new_ingest_origin
from nsebus.codec.frames import framing_of
from nsebus.codec.gzip_files import gunzip, too_large
from nsebus.codec.sheets import has_rows
from nsebus.codec.stamps import file_stamps, likeliest_day, stamped_days
from nsebus.codec.text import decode_document
from nsebus.feeds import stockwise
from nsebus.feeds.files import CSV, FileName, parse_name
from nsebus.transfer.inputs.capture_days import NumberingRun, SegmentFinder, date_the_rest
from nsebus.transfer.inputs.captures import capture_feeds, read_capture, starts_as_batch


def files_in(path: Path) -> list[Path]:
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


class DatedFile(NamedTuple):
    path: Path
    name: FileName
    trade_date: date


class InputReader:
    """Turns captures or files on disk into raw records, each under its trade date."""

    def __init__(
        self,
        paths: Sequence[Path],
        source: Source,
        trade_date: date | None,
        max_file_bytes: int,
        notice: Callable[[str], None],
        *,
        force_date: bool = False,
    ) -> None:
        self._source = source
        self._date = trade_date
        self._limit = max_file_bytes
        self._notice = notice
        self._force_date = force_date
        self._today = trade_date_at(now())
        self.origin = new_ingest_origin()
        self.damaged = False
        """Whether reading met a cut gzip or pcap file, which leaves no bytes to make a dead letter of."""
        self.wrong_date: str | None = None
        """Says so, if most of the stamps contradict `trade_date` or the files' names."""
        self.is_undated = False
        """Whether nothing says which day the input is of, so that it is read as today's."""
        self.files: list[DatedFile] = []
        self._segments: list[NumberingRun] = []
        found = [file for path in paths for file in files_in(path)]
        if source.spec.is_files:
            self.paths = self._choose_files(found)
            self._date_files()
        else:
            self.paths = self._choose_captures(found)
            if source.spec.market:  # a filing's stamp need not be of the day that it is sent on
                self._date_captures()
            has_date = trade_date or any(segment.trade_date for segment in self._segments)
            self.is_undated = not has_date and any(map(self._lacks_times, self.paths))

    @property
    def size(self) -> int:
        return sum(path.stat().st_size for path in self.paths)

    def raws(self, advance: Callable[[int], None] = lambda _: None) -> Iterator[Raw]:
        return self._file_raws(advance) if self._source.spec.is_files else self._capture_raws(advance)

    def _file_raws(self, advance: Callable[[int], None]) -> Iterator[Raw]:
        for path, name, day in self.files:
            receipt = Receipt(self._source.feed, day, now(), self.origin, file_interval=name.interval)
            for raw in file_records(receipt, path.name.encode(errors="replace").decode(), path.read_bytes()):
                yield raw
                advance(len(raw.data))

    def _capture_raws(self, advance: Callable[[int], None]) -> Iterator[Raw]:
        feed = self._source.feed
        origin = self.origin
        places = count()
        starting = {segment.start: segment for segment in self._segments[1:]}
        day = (self._segments[0].trade_date if self._segments else None) or self._date
        for path in self.paths:
            try:
                for ts_recv, batch in read_capture(path, framing_of(feed), advance):
                    segment = starting.get(next(places))
                    if segment:
                        if segment.starts_file and segment.trade_date == day:
                            # Or the decoder would take a second capture of the day for a restart.
                            origin = f"{self.origin}.{segment.start}"
                        day = segment.trade_date or self._date
                    batch_date = day or (trade_date_at(ts_recv) if ts_recv else self._today)
                    yield Raw(Receipt(feed, batch_date, ts_recv or now(), origin), batch)
            except DataError as error:
                self.damaged = True
                self._notice(f"{path}: {error}; what came before was read")

    def _lacks_times(self, capture: Path) -> bool:
        with suppress(DataError):  # reported when the capture is loaded
            for ts_recv, _ in read_capture(capture, framing_of(self._source.feed)):
                return not ts_recv
        return False

    def _date_captures(self) -> None:
        finder = SegmentFinder(self._source)
        for path in self.paths:
            finder.read(batch for _, batch in read_capture(path, framing_of(self._source.feed)))
        self._segments = finder.segments
        all_days = Counter[date]()
        for segment in self._segments:
            days = stamped_days(segment.stamps, self._source, self._today, self._date)
            all_days += days
            # One message that comes out of order, with a wild stamp, does not make a day.
            if days.total() > 1 or segment.first_number == 1 or segment.starts_file:
                is_as_given = self._date and not _contradicts(days, self._date)
                segment.trade_date = self._date if days and is_as_given else likeliest_day(days, self._today)
        date_the_rest(self._segments)
        if self._date and _contradicts(all_days, self._date):
            stamped = _listed({segment.trade_date for segment in self._segments if segment.trade_date})
            self.wrong_date = f"the input is stamped {stamped}, but --date is {self._date}; leave out --date"
        if self._date and (self.wrong_date or self._force_date):
            for segment in self._segments:
                segment.trade_date = self._date
        elif any(one.trade_date != other.trade_date for one, other in pairwise(self._segments)):
            stamped = _listed({segment.trade_date for segment in self._segments if segment.trade_date})
            self._notice(f"the input holds {stamped}, and each is read under its own date")

    def _date_files(self) -> None:
        found: list[tuple[date | None, FileName, Path]] = []
        stamped_by_claim: defaultdict[date, Counter[date]] = defaultdict(Counter)
        misdated: defaultdict[date, list[Path]] = defaultdict(list)
        for path in self.paths:
            name = parse_name(path.absolute())
            assert name
            stamps = file_stamps(self._source, name.kind, path.read_bytes(), self._limit)
            claim = name.day or self._date
            days = stamped_days(stamps, self._source, self._today, claim)
            if claim:
                stamped_by_claim[claim] += days
                misdated[claim] += [path] if _contradicts(days, claim) else []
            found.append((claim or likeliest_day(days, self._today), name, path))
        # A day is judged as a whole, since its first file may hold only the quotes of the day before.
        for claim, days in stamped_by_claim.items():
            if _contradicts(days, claim) and likeliest_day(days, self._today) == self._date:
                found = [(self._date if day == claim else day, name, path) for day, name, path in found]
            elif misdated[claim]:
                self._report_misdated(claim, misdated[claim], days)
        self.is_undated = not any(day for day, _, _ in found)
        # An undated master beside dated files belongs with the earliest of them.
        earliest = min((day for day, _, _ in found if day), default=self._today)
        dated = (DatedFile(path, name, day or earliest) for day, name, path in found)
        self.files = sorted(dated, key=lambda file: (file.trade_date, file.name.order, file.path))

    def _report_misdated(self, claim: date, paths: list[Path], days: Counter[date]) -> None:
        files = f"{paths[0]} is" if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more are"
        stamped = likeliest_day(Counter({day: n for day, n in days.items() if day != claim}), self._today)
        if not _contradicts(days, claim):
            self._notice(f"{files} stamped {stamped}, but read with the other files of {claim}")
        elif (name := parse_name(paths[0].absolute())) and name.day:
            self.wrong_date = f"{files} stamped {stamped}, but named for {claim}; give --date {stamped}"
        else:
            self.wrong_date = f"{files} stamped {stamped}, but --date is {claim}; leave out --date"

    def _choose_captures(self, files: list[Path]) -> list[Path]:
        feed = self._source.feed
        chosen = []
        complaints = []
        for file in files:
            feeds = capture_feeds(file, self._source)
            is_other = feeds or parse_name(file) or file.name.startswith(".")
            if feed in feeds or (not is_other and starts_as_batch(file)):
                chosen.append(file)
            else:
                complaints.append(
                    self._wrong_feed(file) or f"{file} holds no {feed} batch; check the file and --feed"
                )
        return self._accept(chosen, complaints)

    def _choose_files(self, files: list[Path]) -> list[Path]:
        feed = self._source.feed
        spec = self._source.spec.files
        chosen = []
        complaints = []
        for file in files:
            name = parse_name(file)
            unknown = f"{file} is no {feed} file; their names are like {spec.example_names}"
            if name is None or name.feed != feed:
                complaints.append(self._wrong_feed(file) or unknown)
            elif file.stat().st_size > self._limit:
                complaints.append(f"{file}: {too_large(self._limit)}")
                self.damaged = True
            elif spec.content == "rows" and not self._has_stockwise_rows(file):
                complaints.append(self._wrong_feed(file) or unknown)
            else:
                chosen.append(file)
        return self._accept(chosen, complaints)

    def _has_stockwise_rows(self, file: Path) -> bool:
        """An empty file passes, and so does a broken gzip, which becomes a dead letter."""
        with suppress(DataError), file.open("rb") as stream:
            text = decode_document(gunzip(stream.read(self._limit), self._limit))
            return not text.strip() or has_rows(
                text, self._source.message_types if self._source.spec.is_rows else stockwise.MESSAGES
            )
        return True

    def _wrong_feed(self, file: Path) -> str | None:
        name = parse_name(file)
        by_name = [name.feed] if name and name.feed != self._source.feed else []
        feeds = capture_feeds(file, self._source)
        is_named_as_csv = name is not None and name.kind == CSV
        if not feeds and is_named_as_csv and not self._has_stockwise_rows(file):
            return (
                f"{file} holds no Stock Wise row, and no other feed comes as CSV; give a vendor feed's file. "
                "The reports on NSE's public website, such as its CSV bhavcopy, are in formats of their own"
            )
        feeds = feeds or by_name
        return f"{file} is {feeds[0]} data, not {self._source.feed}; use --feed {feeds[0]}" if feeds else None

    def _accept(self, inputs: list[Path], complaints: list[str]) -> list[Path]:
        if not inputs:
            raise SetupError(complaints[0])
        for complaint in complaints:
            self._notice(f"skipped: {complaint}")
        return inputs


def _contradicts(days: Counter[date], claim: date) -> bool:
    return 2 * days[claim] < days.total()


def _listed(days: set[date]) -> str:
    if len(days) > 3:
        return f"{len(days)} days from {min(days)} to {max(days)}"
    return " and ".join(map(str, sorted(days)))
