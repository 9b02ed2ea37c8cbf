"""One look at a store: publishes, in order, the files that are new and whole."""

from functools import partial
from pathlib import PurePosixPath

import structlog

from nsebus.base.clock import trade_date_at
from nsebus.feeds.files import MASTER, NUMBERED
from nsebus.receiver.files import wholeness
from nsebus.receiver.files.ledger import Ledger
from nsebus.receiver.files.settling import Fetched, Settling
from nsebus.receiver.files.store import Listed, Store
from nsebus.receiver.files.walk import Found, Walker
from nsebus.receiver.recorder import Recorder

log = structlog.get_logger(__name__)


class Collector:
    def __init__(self, recorder: Recorder, ledger: Ledger, walker: Walker, limit: int) -> None:
        self._recorder = recorder
        self._ledger = ledger
        self._walker = walker
        self._limit = limit
        self._settling = Settling(recorder.source, recorder.clock)
        self._seen: set[PurePosixPath] = set()
        self._examined: set[Listed] = set()

    async def collect(self, store: Store) -> bool:
        """True if it saw a file for the first time.

        That file waits for the next look: a listing is not atomic, and may miss one written before it.
        """
        if self._ledger.forget_lost():
            self._examined.clear()
            self._walker.look_everywhere()
        found = await self._walker.walk(store)
        seen, self._seen = self._seen, {file.listed.path for file in found}
        self._examined &= {file.listed for file in found}
        new = [
            file for file in found if not self._ledger.is_final(file) and file.listed not in self._examined
        ]
        self._settling.watch(file.listed for file in new)
        today, trouble = trade_date_at(self._recorder.clock()), self._walker.trouble
        newest = {file.name.kind: file for file in found}
        waiting: set[str] = set()
        for file in new:
            self._walker.keep_looking_at(file)
            kind = file.name.kind
            # A file waits behind its own kind and the master; with the disk full, all of them wait.
            if waiting & {kind, MASTER} or (waiting and kind not in NUMBERED) or self._recorder.spool.held:
                continue
            try:
                if file.listed.path in seen:
                    await self._examine(store, file, is_overtaken=file.day < today or newest[kind] != file)
            except FileNotFoundError:
                continue
            except OSError as error:
                trouble = f"cannot read {file.listed.path} ({error.strerror}); check its permissions"
                continue
            if file.listed not in self._examined and not self._ledger.has(file):
                waiting.add(kind)
        self._recorder.status.report("files", trouble)
        self._ledger.save()
        self._ledger.keep_in_memory({file.day for file in found})
        return not self._seen <= seen

    async def _examine(self, store: Store, file: Found, *, is_overtaken: bool) -> None:
        if file.listed.size > self._limit:
            log.error("skipped a file; raise decoder.max_file_bytes to take it", file=str(file.listed.path))
            self._examined.add(file.listed)
            return
        judge = partial(wholeness.of_feed_file, kind=file.name.kind, limit=self._limit)
        if fetched := await self._settling.fetch(store, file.listed, judge, is_overtaken=is_overtaken):
            self._examined.add(file.listed)
            self._publish(file, fetched)

    def _publish(self, file: Found, fetched: Fetched) -> None:
        path = str(file.listed.path)
        if not self._ledger.is_news(file, fetched):
            if self._ledger.differs(file, fetched):
                log.info(
                    "another copy of this file was published; nsebus ingest can load this one", file=path
                )
            return
        if fetched.wholeness is wholeness.Wholeness.CUT:
            log.warning("publishing a file that was left unfinished", file=path)
        elif self._ledger.has(file):
            log.warning("a file grew after it was published; raise settle_seconds", file=path)
        today = trade_date_at(self._recorder.clock())
        entries = self._recorder.take_file(
            file.base_name, file.name.day or today, fetched.content, file.name.interval
        )
        self._ledger.add(file, fetched, entries)
        log.debug("published", file=path)
