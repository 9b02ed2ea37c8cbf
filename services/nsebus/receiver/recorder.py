"""What a transport hands its bytes to: they are stamped, counted and spooled."""

import threading
from collections.abc import Sequence
from datetime import date

from nsebus.base.clock import trade_date_at
from nsebus.base.settings import Source
from nsebus.bus.raw import Receipt, file_records
from nsebus.receiver.spool.queue import Spool, SpoolPosition
from nsebus.receiver.spool.segment import Entry
from nsebus.receiver.status import ReceiverStatus
from nsebus.runtime import metrics

HELD_BYTES = 32 << 20
"""How much may wait in memory for a full disk."""


class Recorder:
    """Writes what a transport has read to the spool, with its time of receipt."""

    def __init__(self, spool: Spool, status: ReceiverStatus) -> None:
        self.spool = spool
        self.status = status
        self.name = status.name
        self.clock = status.clock
        self.stopping = threading.Event()
        self.turned = threading.Event()
        """A transport sets this each time round its loop, to show that it is not stuck."""
        self._received = metrics.RECEIVED.labels(self.name)
        self._received_bytes = metrics.RECEIVED_BYTES.labels(self.name)
        self._drops = metrics.SPOOL_DROPS.labels(self.name)

    @property
    def source(self) -> Source:
        return self.status.source

    @property
    def is_overflowing(self) -> bool:
        return self.spool.refusal is not None and self.spool.held >= HELD_BYTES

    def take(self, frames: Sequence[bytes], at: int) -> bool:
        """False if they are lost, because the disk and the memory that stands in for it are both full."""
        has_room = not self.is_overflowing
        if has_room:
            receipt = Receipt(self.source.feed, trade_date_at(at), at, self.status.origin)
            self.spool.append(Entry(receipt.pack(), frames))
        else:
            self._drops.inc(len(frames))
        self._received.inc(len(frames))
        self._received_bytes.inc(sum(map(len, frames)))
        return has_room

    def take_file(self, name: str, day: date, content: bytes, interval: int | None) -> list[SpoolPosition]:
        """Gives the position of each chunk in the spool."""
        at = self.status.last_data = self.clock()
        self._received.inc()
        self._received_bytes.inc(len(content))
        receipt = Receipt(self.source.feed, day, at, self.status.origin, file_interval=interval)
        chunks = file_records(receipt, name, content)
        return [self.spool.append(Entry(raw.receipt.pack(), [raw.data])) for raw in chunks]
