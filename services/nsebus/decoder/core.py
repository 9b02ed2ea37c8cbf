"""One source's decoder, with no I/O: raw records in, Avro records in `outlet.outputs`."""

from collections.abc import Iterable, Iterator
from datetime import date
from functools import cached_property
from typing import TypeVar

from nsebus.base.calendar import SourceCalendar
from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Feed, Settings, Source
from nsebus.bus.raw import Chunk, Raw
from nsebus.bus.schema_ids import Schemas
from nsebus.codec.gzip_files import gunzip
from nsebus.decoder.batches import BatchDecoder
from nsebus.decoder.files import Recall, assemble
from nsebus.decoder.ingests import counts_of
from nsebus.decoder.outlet import Outlet
from nsebus.decoder.snapshot import Masters, SnapshotDecoder
from nsebus.decoder.state import DayState, OlderDays, SourceState
from nsebus.decoder.stockwise import StockwiseDecoder
from nsebus.feeds.catalogue import FEEDS, SPECS
from nsebus.feeds.files import parse_name

AnOutlet = TypeVar("AnOutlet", bound=Outlet)


class SourceDecoder:
    """Hands each of a source's raw records to the decoder of its kind of feed."""

    def __init__(
        self,
        settings: Settings,
        name: str,
        schemas: Schemas,
        recall: Recall,
        state: SourceState | None = None,
        older_days: OlderDays | None = None,
    ) -> None:
        self.state = state or SourceState()
        self.older_days: OlderDays = dict[date, bytes]() if older_days is None else older_days
        self.raw_offset_base = 0
        """Added to Kafka's offsets, if the raw topic has been made again."""
        self._settings, self._name, self._schemas, self._recall = settings, name, schemas, recall
        self._compiled = settings.decoder.compiled
        if configured := settings.sources.get(name):
            self.state.feed = configured.feed
        # What the outlet takes from a source's settings has the same defaults for every feed.
        self._source = configured or Source(feed=FEEDS[0])
        self.outlet = Outlet(settings, name, self._source, schemas)

    def decode(self, raw: Raw) -> Iterable[None]:
        """A batch is done on return. A file is done by iterating, which pauses after each slice of it."""
        receipt = raw.receipt
        self.outlet.begin(receipt, self.raw_offset_base + raw.offset)
        self.outlet.ingest = counts_of(self.state.ingests, receipt.origin)
        try:
            self._check_feed(receipt.feed, is_file=receipt.chunk is not None)
            if receipt.chunk:
                return self._decode_chunk(raw, receipt.chunk)
            self._batches.decode(self._day_of(raw), receipt.origin, raw.data)
        except DataError as error:
            self.outlet.dead_letter(error, raw.data)
        return ()

    def known_day(self, trade_date: date) -> DayState | None:
        return self.state.known(trade_date, self.older_days)

    def plain_twin(
        self, state: SourceState, older_days: OlderDays, outlet_class: type[AnOutlet]
    ) -> tuple["SourceDecoder", AnOutlet]:
        """A decoder of the same source that owns every shard, and passes each message through its outlet."""
        twin = SourceDecoder(self._settings, self._name, self._schemas, self._recall, state, older_days)
        twin.raw_offset_base, twin._compiled = self.raw_offset_base, False
        twin.outlet = outlet = outlet_class(self._settings, self._name, self._source, self._schemas)
        return twin, outlet

    def reject(self, raw: Raw, error: DataError) -> None:
        """For a record whose header cannot be read. It may be of the source's feed, and hold its PANs."""
        receipt = raw.receipt._replace(feed=self.state.feed or raw.receipt.feed)
        self.outlet.begin(receipt, self.raw_offset_base + raw.offset)
        self.outlet.dead_letter(error, raw.data)

    def _day_of(self, raw: Raw) -> DayState:
        return self.state.day(raw.receipt.trade_date, self.older_days, self.raw_offset_base + raw.offset)

    def _check_feed(self, feed: Feed, *, is_file: bool) -> None:
        if is_file != SPECS[feed].is_files:
            raise DataError(Reason.WRONG_FEED, f"{feed} does not come as {'files' if is_file else 'batches'}")
        self.state.feed = self.state.feed or feed
        if feed != self.state.feed:
            raise DataError(
                Reason.WRONG_FEED, f"this source carries {self.state.feed}; give {feed} its own with --source"
            )

    def _decode_chunk(self, raw: Raw, chunk: Chunk) -> Iterator[None]:
        name, limit = parse_name(chunk.name), self._settings.decoder.max_file_bytes
        try:
            if name is None or name.feed != self.state.feed:
                raise DataError(Reason.UNKNOWN_CODE, f"the name is that of no {self.state.feed} file")
            file = assemble(self.state, raw, chunk, self._recall, limit)
            if file is None:
                return
            data = gunzip(file.content, limit)
            day = self._day_of(raw)
        except DataError as error:
            self.outlet.dead_letter(error, raw.data, file=chunk.name)
            return
        if SPECS[name.feed].files.content == "records":
            yield from self._snapshot.decode(day, raw.receipt, name, file, data)
        else:
            yield from self._stockwise.decode(day, raw.receipt.trade_date, file, data)

    @cached_property
    def _batches(self) -> BatchDecoder:
        source = self._settings.source(self._name, self.state.feed)
        return BatchDecoder(self._name, source, self.outlet, compiled=self._compiled)

    @cached_property
    def _snapshot(self) -> SnapshotDecoder:
        source, masters = (
            self._settings.source(self._name, self.state.feed),
            Masters(self._settings, self.state, self._recall),
        )
        return SnapshotDecoder(source, self.outlet, masters, compiled=self._compiled)

    @cached_property
    def _stockwise(self) -> StockwiseDecoder:
        source = self._settings.source(self._name, self.state.feed)
        calendar = SourceCalendar(self._settings, self._name, source)
        return StockwiseDecoder(source, calendar, self.outlet, compiled=self._compiled)
