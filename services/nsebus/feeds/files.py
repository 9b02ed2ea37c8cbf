"""What the name and folder of a Snapshot or Stock Wise file say about it."""

import re
from datetime import date
from pathlib import PurePath
from typing import NamedTuple

from nsebus.base.settings import Feed

MASTER, BHAVCOPY, CSV = "master", "bhavcopy", "csv"
NUMBERED = ("mkt", "ind", "ca1", "ca2")

# Spelt out because strftime's month names follow the locale.
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
_NUMBERED = re.compile(rf"([0-9]{{1,9}})\.({'|'.join(NUMBERED)})")
_BHAVCOPY = re.compile(r"cmbhavcopy(?:_(\d\d)(\d\d)(\d{4}))?.*\.txt")
_STOCKWISE = re.compile(r"(?:.*_(\d\d)(\d\d)(\d{4})_(\d{6}))?.*\.(?:csv|tsv|txt)")
_FOLDER = re.compile(rf"({'|'.join(MONTHS)})(\d\d)(\d{{4}})", re.IGNORECASE | re.ASCII)


class FileName(NamedTuple):
    feed: Feed
    kind: str
    number: int = 0
    """A snapshot file's number, or a Stock Wise file's time as HHMMSS."""
    day: date | None = None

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
    if name == "securities.dat":
        return FileName("snapshot", MASTER, day=day)
    if found := _NUMBERED.fullmatch(name):
        return FileName("snapshot", found[2], int(found[1]), day)
    if found := _BHAVCOPY.fullmatch(name):
        return FileName("snapshot", BHAVCOPY, day=_date(found[3], found[2], found[1]) or day)
    # A spreadsheet saves tabs as .txt, and only the dated name tells that from NSE's security.txt.
    if (found := _STOCKWISE.fullmatch(name)) and (found[1] or not name.endswith(".txt")):
        return FileName("stockwise", CSV, int(found[4] or 0), _date(found[3], found[2], found[1]) or day)
    return None


def folder_name(day: date) -> str:
    return f"{MONTHS[day.month - 1]}{day.day:02}{day.year}"


def folder_date(name: str) -> date | None:
    found = _FOLDER.fullmatch(name)
    return _date(found[3], MONTHS.index(found[1].title()) + 1, found[2]) if found else None


def _date(year: str | None, month: str | int, day: str) -> date | None:
    try:
        return date(int(year), int(month), int(day)) if year else None
    except ValueError:
        return None
