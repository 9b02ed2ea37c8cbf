"""Which Snapshot master names the tokens on a trade date."""

from datetime import date

from nsebus.base.clock import DAY
from nsebus.base.settings import Settings
from nsebus.bus.raw import Receipt
from nsebus.codec.gzip_files import gunzip
from nsebus.codec.snapshot_records import Layouts, names_by_token
from nsebus.decoder.files import AssembledFile, Recall
from nsebus.decoder.state import SourceState, StoredFile

_MASTERS_KEPT = 32


class Masters:
    def __init__(self, settings: Settings, state: SourceState, recall: Recall) -> None:
        self._state, self._recall = state, recall
        self._limit = settings.decoder.max_file_bytes
        self._lifetime = settings.kafka.retention.raw_days * DAY
        self._loaded: StoredFile | None = None
        self._names: dict[int, bytes] = {}

    def has(self, trade_date: date) -> bool:
        return trade_date in self._state.masters

    def remember(self, receipt: Receipt, file: AssembledFile) -> None:
        masters = self._state.masters
        masters.pop(receipt.trade_date, None)
        masters[receipt.trade_date] = StoredFile(file.offsets, receipt.ts_recv)
        if len(masters) > _MASTERS_KEPT:
            newest = max(masters)
            del masters[next(day for day in masters if day != newest)]

    def names_for(self, receipt: Receipt, layouts: Layouts) -> dict[int, bytes]:
        """From that date's master, else the newest earlier one."""
        # Its age decides, not whether Kafka still has it: every worker must make the same choice.
        usable = [
            day
            for day, file in self._state.masters.items()
            if day <= receipt.trade_date and receipt.ts_recv - file.ts_recv < self._lifetime
        ]
        master = self._state.masters[max(usable)] if usable else None
        if master != self._loaded:
            self._names = {}  # frees the old table before the new one is built
            if master:
                content = gunzip(b"".join(self._recall(master.offsets)), self._limit)
                self._names = names_by_token(content, layouts)
            self._loaded = master
        return self._names
