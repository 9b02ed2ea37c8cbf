"""The attachments that announcements have named, and how far each has got. It outlives a restart."""

import threading
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field

from nsebus.base.clock import trade_date_at
from nsebus.codec.cells import text_of
from nsebus.feeds.corporate import ANNOUNCEMENT
from nsebus.receiver.state import StateFile
from nsebus.receiver.streams.inspector import Inspection

_LONGEST_NAME = 200  # bytes: a file system takes 255, and a draft's name is longer than its file's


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

    def add(self, named: Iterable[Attachment]) -> None:
        """Finished ones are remembered for the rest of their day, since a twin group repeats them."""
        with self._mutex:
            if new := {item.key: item for item in named if item.key not in self._items}:
                today = max(item.trade_date for item in new.values())
                kept = (
                    item for item in self._items.values() if item.trade_date >= today or not item.announced
                )
                self._items = {item.key: item for item in kept} | new
                self._save()

    def update(self, item: Attachment, **changes: Any) -> None:
        with self._mutex:
            self._items[item.key] = item.model_copy(update=changes)
            self._save()

    def _save(self) -> None:
        PendingAttachments(items=list(self._items.values())).save(self._path)
