"""What the name and folder of a Snapshot or Stock Wise file say about it."""

import re
from datetime import date
from pathlib import PurePath
from typing import NamedTuple

from nsebus.feeds.catalogue import SPECS, Feed
from nsebus.feeds.snapshot import INTERVAL_BY_FOLDER, NUMBERED
from nsebus.feeds.spec import BHAVCOPY, CSV, MASTER

__all__ = [
    "BHAVCOPY",
    "CSV",
    "MASTER",
    "MONTHS",
    "NUMBERED",
    "FileName",
    "folder_date",
    "folder_name",
    "parse_name",
]

# Spelt out because strftime's month names follow the locale.
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
_NAMES = [
    (spec.name, kind, re.compile(pattern))
    for spec in SPECS.values()
    if spec.is_files
    for kind, pattern in spec.files.names.items()
]
_FOLDER = re.compile(rf"({'|'.join(MONTHS)})(\d\d)(\d{{4}})", re.IGNORECASE | re.ASCII)


class FileName(NamedTuple):
    feed: Feed
    kind: str
    number: int = 0
    """A snapshot file's number, or a Stock Wise file's time as HHMMSS."""
    day: date | None = None
    interval: int | None = None
    """Seconds between files, if a folder such as CM05 above a Snapshot file gives that."""

    @property
    def order(self) -> tuple[bool, bool, int, int]:
        """Within a day: the master, then by number and ending, then the bhavcopy."""
        ending = NUMBERED.index(self.kind) if self.kind in NUMBERED else 0
        return self.kind != MASTER, self.kind == BHAVCOPY, self.number, ending


def parse_name(path: PurePath | str) -> FileName | None:
    """None for a file of no known kind. The date is the name's own, else that of the nearest dated folder."""
    path = PurePath(path)
    name = path.name.lower().removesuffix(".gz")
    day = next(filter(None, map(folder_date, reversed(path.parts[:-1]))), None)
    if name.startswith((".", "~$")):  # drafts and lock files of other programs
        return None
    for feed, kind, pattern in _NAMES:
        if found := pattern.fullmatch(name):
            part = found.groupdict().get
            own_day = _date(part("year"), part("month") or 0, part("day") or 0)
            interval = _folder_interval(path) if SPECS[feed].files.content == "records" else None
            return FileName(feed, kind, int(part("number") or 0), own_day or day, interval)
    return None


def _folder_interval(path: PurePath) -> int | None:
    return next(filter(None, (INTERVAL_BY_FOLDER.get(folder.name.upper()) for folder in path.parents)), None)


def folder_name(day: date) -> str:
    return f"{MONTHS[day.month - 1]}{day.day:02}{day.year}"


def folder_date(name: str) -> date | None:
    found = _FOLDER.fullmatch(name)
    return _date(found[3], MONTHS.index(found[1].title()) + 1, found[2]) if found else None


def _date(year: str | None, month: str | int, day: str | int) -> date | None:
    try:
        return date(int(year), int(month), int(day)) if year else None
    except ValueError:
        return None
