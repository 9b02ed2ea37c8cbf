"""Gives each file in a watched folder the trade date of its time stamps.

Nothing else can be trusted there: a flat folder has no dates, and yesterday's files may be copied in today.
"""

from bisect import bisect_left
from contextlib import suppress
from datetime import date

from nsebus.base.settings import Source
from nsebus.codec.stamps import file_stamps, likeliest_day, stamped_days
from nsebus.feeds.files import MASTER
from nsebus.receiver.files.ledger import Ledger
from nsebus.receiver.files.listing import FeedFile
from nsebus.receiver.files.store import DirEntry, FileStore

_TOGETHER_SECONDS = 600
"""Files that were written this close together are taken to be one delivery."""


class FileDater:
    """Reads each version of a file once, and remembers its date while it is in the folder."""

    def __init__(self, ledger: Ledger, limit: int) -> None:
        self._ledger = ledger
        self._limit = limit
        self._stamped: dict[DirEntry, date | None] = {}

    async def redate(
        self, store: FileStore, found: list[FeedFile], source: Source, today: date
    ) -> list[FeedFile]:
        """The same files under their dates, in the order to publish them."""
        self._stamped = {f.entry: self._stamped[f.entry] for f in found if f.entry in self._stamped}
        for file in found:
            # What was published under its name's date needs no reading, which spares a folder of history.
            is_known = file.entry in self._stamped or (file.name.day and self._ledger.is_final(file))
            if not is_known and file.entry.size <= self._limit:
                with suppress(OSError):  # reported when the file is fetched
                    content = await store.read(file.entry.path, file.entry.size)
                    self._stamped[file.entry] = self._day_in(file, content, source, today)
        stamped = [f._replace(day=day) for f in found if (day := self._stamped.get(f.entry))]
        stamped.sort(key=_written)
        others = (self._with_neighbours(f, stamped) for f in found if not self._stamped.get(f.entry))
        return sorted([*stamped, *others], key=lambda file: file.order)

    def holds(self, file: FeedFile, content: bytes, source: Source, today: date) -> bool:
        """False if the file was not dated by this content, since it was replaced in the meantime."""
        day = self._day_in(file, content, source, today)
        self._stamped[file.entry] = day
        return day in (None, file.day)

    def _day_in(self, file: FeedFile, content: bytes, source: Source, today: date) -> date | None:
        stamps = file_stamps(source, file.name.kind, content, self._limit)
        days = stamped_days(stamps, source, today, file.name.day)
        day = likeliest_day(days, today)
        return day if day and day <= today and 2 * days[day] > days.total() else None

    def _with_neighbours(self, file: FeedFile, stamped: list[FeedFile]) -> FeedFile:
        """A file with no date and no stamps, such as a master, goes with those that came with it."""
        if file.name.day:
            return file
        at = _written(file)
        first, stop = (bisect_left(stamped, at + n * _TOGETHER_SECONDS, key=_written) for n in (-1, 1))
        together = stamped[first:stop]
        if file.name.kind == MASTER and (due := [f.day for f in together if not self._ledger.has(f)]):
            return file._replace(day=min(due))  # a master names the tokens of later days too, never earlier
        nearest = min(together, key=lambda other: abs(_written(other) - at), default=file)
        return file._replace(day=nearest.day)


def _written(file: FeedFile) -> float:
    return file.entry.modified
