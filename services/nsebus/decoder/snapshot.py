"""Decodes Snapshot files, naming each token by the master of its date."""

from collections.abc import Iterator
from datetime import date
from functools import cache, cached_property

from nsebus.base.clock import DAY
from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Settings, Source
from nsebus.bus.raw import Receipt
from nsebus.codec import snapshot_records, spans
from nsebus.codec.advice import code_remedy, length_remedy
from nsebus.codec.cells import cut
from nsebus.codec.gzip_files import gunzip, is_gzipped
from nsebus.codec.programs import Program
from nsebus.codec.sequences import Arrival
from nsebus.codec.snapshot_records import Layouts, names_by_token
from nsebus.codec.text import decode_document
from nsebus.decoder.files import (
    SLICE_BYTES,
    AssembledFile,
    Recall,
    is_repeat,
    published_start,
    remember_published,
)
from nsebus.decoder.ingests import FileContents
from nsebus.decoder.lines import LineFormat, decode_lines
from nsebus.decoder.outlet import Outlet
from nsebus.decoder.state import DayState, SourceState, StoredFile
from nsebus.feeds import snapshot
from nsebus.feeds.files import BHAVCOPY, MASTER, FileName
from nsebus.feeds.indices import INDEX_NAMES, INDIA_VIX
from nsebus.feeds.layout import Layout, Naming, Origin

_MASTERS_KEPT = 32
BHAVCOPY_SHAPE = rb"(?:[^.\n]*+\.[0-9]){4}"
"""Any version of a bhavcopy line has four prices."""
_vix_layout = cache(snapshot.in_ten_thousandths)


class Masters:
    def __init__(self, settings: Settings, state: SourceState, recall: Recall) -> None:
        self._state = state
        self._recall = recall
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


class SnapshotDecoder:
    def __init__(self, source: Source, outlet: Outlet, masters: Masters, *, compiled: bool) -> None:
        self._source = source
        self._outlet = outlet
        self._masters = masters
        self._compiled = compiled
        self._programs: dict[tuple[str, bool], dict[int, Program]] = {}
        self._file_cells: dict[str, bytes] = {}
        self._layouts = cache(self._record_layouts)
        self._eod = source.message_types[BHAVCOPY]
        self._bhavcopy = {
            size: outlet.compile(BHAVCOPY, layout)
            for size, layout in self._eod.layouts.items()
            if compiled and not self._eod.is_ignored
        }
        self._index_names = {
            token: name.encode() for token, name in (INDEX_NAMES | source.index_names).items()
        }
        # India VIX has a scale of its own; None makes the transcoder leave it to the plain path.
        self._indices: dict[int, bytes | None] = {**self._index_names, INDIA_VIX: None}

    def _record_layouts(self, kind: str, open_first: bool) -> snapshot_records.Layouts:
        types = self._source.message_types
        versions = {label: each.layouts.values() for label, each in types.items() if not each.is_ignored}
        layouts = snapshot.records("G" if kind == "ca2" else "C", versions)
        return {key: snapshot.open_first(layout) if open_first else layout for key, layout in layouts.items()}

    def decode(
        self, day: DayState, receipt: Receipt, name: FileName, file: AssembledFile, data: bytes
    ) -> Iterator[None]:
        outlet = self._outlet
        outlet.number(None)
        outlet.count_input()
        if name.kind == BHAVCOPY:
            if is_repeat(day, file):
                outlet.set_aside_repeat()
            else:
                text = decode_document(data).encode()
                lines = LineFormat(BHAVCOPY, "", BHAVCOPY_SHAPE, self._bhavcopy, self._decode_line)
                yield from decode_lines(outlet, day, file.name, text, lines)
            return
        end = snapshot_records.whole_size(data)
        start = published_start(day, file.name, data)
        if name.kind == MASTER and end and (end == len(data) or not self._masters.has(receipt.trade_date)):
            self._masters.remember(receipt, file)
        is_new = not is_repeat(day, file) if name.kind == MASTER else self._admit(day, name, len(data), end)
        if (not is_new and not 0 < start < end) or 0 < start == len(data):
            self._set_aside(day, name, file, data, is_whole=0 < end == len(data))
            return
        if name.kind != MASTER and 0 < end == len(data):
            day.contents.setdefault(name.kind, FileContents()).add(name.number, data)
        if start or not is_gzipped(file.content):  # a whole gzip stream cannot grow
            remember_published(day, file.name, memoryview(data)[:end])
        if name.kind != MASTER:
            start = max(start, self._after_cut_copies(day, name, data, is_whole=end == len(data)))
        names = {} if name.kind == MASTER else self._masters.names_for(receipt, self._layouts(MASTER, False))
        is_whole_master = name.kind == MASTER and (start, end) == (0, len(data))
        self._describe_file(
            interval=self._source.stated_file_interval or receipt.file_interval,
            master_rows=self._trial._count_master(receipt, data) if is_whole_master else None,
        )
        yield from self._decode_records(name.kind, file.name, data, start, end, names)
        if end < len(data):
            cut_off = DataError(Reason.TRUNCATED, f"the file holds no whole record from byte {end} on")
            outlet.dead_letter(cut_off, data[end:], file=file.name)

    def _set_aside(
        self, day: DayState, name: FileName, file: AssembledFile, data: bytes, *, is_whole: bool
    ) -> None:
        """NSE's two servers differ under one number, so other content is a conflict only from `ingest`."""
        contents = day.contents.get(name.kind)
        if self._outlet.ingest and is_whole and contents and contents.differs(name.number, data):
            self._outlet.set_aside_conflicting()
            self._outlet.report_conflict(
                f"{file.name} differs from the file of that number that was loaded, and was refused",
                b"",
                stream=name.kind,
                sequence=name.number,
                file=file.name,
            )
        else:
            self._outlet.set_aside_repeat()

    def _describe_file(self, interval: int | None, master_rows: int | None) -> None:
        """Sets the fields that are the same in all of a file's records."""
        values = {snapshot.QUOTE: interval, snapshot.INDEX: interval, snapshot.SECURITY: master_rows}
        self._file_cells = {layout.topic: b"%d" % value for layout, value in values.items() if value}

    @cached_property
    def _trial(self) -> "SnapshotDecoder":
        return SnapshotDecoder(self._source, self._outlet.scratch(), self._masters, compiled=self._compiled)

    def _count_master(self, receipt: Receipt, data: bytes) -> int | None:
        """How many records the master gives, or None if any of it is a dead letter.

        This is a trial of all shards' records, since a worker otherwise parses only its own.
        """
        self._outlet.begin(receipt, 0)
        self._outlet.number(None)
        for _ in self._decode_records(MASTER, "", data, 0, len(data), {}):
            self._outlet.outputs.clear()
        tally = self._outlet.take_tally()
        return None if any(outcome == "dead letter" for outcome, _ in tally) else tally["published", MASTER]

    def _admit(self, day: DayState, name: FileName, size: int, whole_size: int) -> bool:
        """False for a number that was seen. A cut file leaves it missing; an empty one may yet be written."""
        stream = day.stream(name.kind)
        arrival = Arrival(name.number)
        is_whole = size == whole_size
        is_new = name.number == 0 or not stream.runs[0].has_seen(arrival)
        empty = day.empty_files.setdefault(name.kind, [])
        if is_new and not size:
            spans.add(empty, name.number)
        elif size and spans.holds(empty, name.number):
            is_new = True
            if is_whole:
                spans.remove(empty, name.number)
        late = 0 < name.number < stream.runs[0].high
        if is_whole and name.number:
            self._outlet.report_gaps(name.kind, stream.admit(arrival))
        self._outlet.number(name.number, late, stream.gaps)
        return is_new

    def _decode_records(
        self, kind: str, file_name: str, data: bytes, start: int, end: int, names: dict[int, bytes]
    ) -> Iterator[None]:
        open_first = kind != MASTER and snapshot_records.is_open_first(data, self._layouts(kind, False))
        programs = self._programs_for(kind, open_first)
        for (transcode, length), layout in self._layouts(kind, open_first).items() if programs else ():
            if layout.naming is not Naming.NONE:
                programs[transcode << 16 | length].give_file_cell(self._file_cells.get(layout.topic, b""))
        while start < end:
            stop = min(start + SLICE_BYTES, end)
            while True:
                start = self._outlet.transcoder.run_records(programs, names, self._indices, data, start, stop)
                if start >= stop:
                    break
                transcode, length = snapshot_records.header_at(data, start)
                record = data[start : start + length]
                self._outlet.begin_message(record)
                try:
                    if self._is_ignored(transcode):
                        self._outlet.count("set aside", "ignored")
                    else:
                        layout = self._layout_of(self._layouts(kind, open_first), transcode, length)
                        self._decode_record(kind, layout, record, names)
                except DataError as error:
                    self._outlet.dead_letter(error, record, file=file_name)
                start += length
            yield

    def _programs_for(self, kind: str, open_first: bool) -> dict[int, Program]:
        if self._compiled and (kind, open_first) not in self._programs:
            self._programs[kind, open_first] = {
                transcode << 16 | length: self._outlet.compile(kind, layout)
                for (transcode, length), layout in self._layouts(kind, open_first).items()
                if layout.naming is not Naming.NONE
            }
        return self._programs.get((kind, open_first), {})

    def _is_ignored(self, transcode: int) -> bool:
        kind = self._source.message_types.get(str(transcode))
        return kind is not None and kind.is_ignored

    def _layout_of(self, layouts: snapshot_records.Layouts, transcode: int, length: int) -> Layout:
        lengths = sorted(size for code, size in layouts if code == transcode)
        if not lengths:
            remedy = code_remedy(self._outlet.name, self._source, str(transcode), length)
            raise DataError(Reason.UNKNOWN_CODE, f"no layout is known for transcode {transcode}; {remedy}")
        if length in lengths or (length > lengths[-1] and self._source.decode_longer):
            return layouts[transcode, min(length, lengths[-1])]
        found = f"a record of transcode {transcode} has {length} bytes, not one of {lengths}"
        raise self._wrong_length(found, str(transcode), length, is_longer=length > lengths[-1])

    def _wrong_length(self, found: str, label: str, length: int, *, is_longer: bool) -> DataError:
        explanation = f"{found}; {length_remedy(self._outlet.name, self._source, label, length)}"
        if is_longer:
            return DataError(
                Reason.TOO_LONG, f"{explanation}. Or {self._outlet.decode_longer_setting} decodes its start"
            )
        return DataError(Reason.TRUNCATED, explanation)

    def _decode_record(self, kind: str, layout: Layout, record: bytes, names: dict[int, bytes]) -> None:
        if layout.topic == snapshot.BROADCAST_MESSAGE.topic:
            self._outlet.publish(
                kind, layout, [*cut(layout, record)[:-1], snapshot_records.broadcast_text(record)]
            )
            return
        token = int.from_bytes(record[layout.span("token")], "little")
        if layout.naming is Naming.INDEX:
            given = [self._index_names.get(token, b"")]
            layout = _vix_layout(layout) if token == INDIA_VIX else layout
        else:
            symbol, _, series = names.get(token, b"").partition(b"\0")
            given = [symbol, series] if layout.cells["symbol"].origin is Origin.GIVEN else []
        given.append(self._file_cells.get(layout.topic, b""))
        self._outlet.publish(kind, layout, [*cut(layout, record), *given])

    def _decode_line(self, line: str, _start: int) -> None:
        columns = line.rstrip().encode("cp1252", "replace")
        if not columns:
            return
        if self._eod.is_ignored:
            self._outlet.count("set aside", "ignored")
            return
        layout = self._eod.layout_for(len(line))
        found = f"a bhavcopy line has {len(line)} columns, not {layout.size}"
        if len(line) < layout.size or (len(columns) > layout.size and not self._source.decode_longer):
            raise self._wrong_length(found, BHAVCOPY, len(line), is_longer=len(line) > layout.size)
        self._outlet.publish(BHAVCOPY, layout, cut(layout, columns.ljust(layout.size)))

    def _after_cut_copies(self, day: DayState, name: FileName, data: bytes, *, is_whole: bool) -> int:
        """Where to start. It goes by records, since a cut copy may have been the other server's."""
        key = f"{name.number}.{name.kind}"
        published = day.cut_files.get(key, 0)
        if not is_whole:
            known = self._layouts(name.kind, False)
            # What follows the last known record may be damage, which a good copy must replace.
            records = enumerate(snapshot_records.walk(data), 1)
            last = max((count for count, (_, code, length) in records if (code, length) in known), default=0)
            day.cut_files[key] = max(published, last)
        return snapshot_records.start_of(data, published)
