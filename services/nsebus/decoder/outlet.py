"""Where every message ends up: a record, a dead letter or a count. It keeps only its own shards' share."""

from collections import Counter
from collections.abc import Mapping, Sequence, Set
from datetime import date
from typing import Any

from nsebus.base.clock import to_days
from nsebus.base.date_formats import DateFormat
from nsebus.base.errors import DataError
from nsebus.base.naming import instrument_name, is_test, partition_of
from nsebus.base.settings import Feed, Settings, Source
from nsebus.base.times import epoch_pivot
from nsebus.bus.catalogue import key_field
from nsebus.bus.notices import DEAD_LETTER, GAP, HEARTBEATS
from nsebus.bus.raw import Receipt
from nsebus.bus.schema_ids import Schemas
from nsebus.bus.topic import Topic
from nsebus.codec.cells import CellReading, read_record
from nsebus.codec.programs import Program, Transcoder, compile_layout
from nsebus.codec.sequences import Verdict
from nsebus.decoder import pans
from nsebus.decoder.ingests import IngestCounts, conflict
from nsebus.feeds.layout import Layout, Naming

Output = tuple[str, bytes, bytes, int]
"""Topic, value, key and partition: the arguments of `Producer.produce`."""
Tally = Counter[tuple[str, str]]
"""By outcome (published, set aside, dead letter, gap, checksum warning), then by code, kind or reason."""

_DEAD_LETTER_BYTES = 64 << 10


def letter_data(feed: Feed, data: bytes, *, is_message: bool) -> bytes:
    """What a dead letter shows of its bytes. The raw topic has them whole."""
    return pans.mask_data(feed, data[:_DEAD_LETTER_BYTES], is_message=is_message)


class Outlet:
    def __init__(self, settings: Settings, name: str, source: Source, schemas: Schemas) -> None:
        self.name = name
        self.outputs: list[Output] = []
        self.ingest: IngestCounts | None = None
        """Set while the raw record is one that `ingest` brought."""
        date_formats = [DateFormat(text) for text in source.date_formats]
        self.transcoder = Transcoder(
            self.outputs,
            name.encode(),
            settings.partitions,
            source.time_offset_seconds,
            source.keep_test_symbols,
            [each.template.encode() for each in date_formats],
        )
        self.decode_longer_setting = f"sources.{name}.decode_longer = true"
        self.reading = CellReading(0, source.time_offset_seconds, source.keep_pan, date_formats)
        self._settings = settings
        self._source = source
        self._schemas = schemas
        self._programs: list[tuple[str, Program]] = []
        self._tally: Tally = Counter()
        self._feed = source.feed
        self._trade_date = date.min
        self._days = 0
        self._ts_recv = self._raw_offset = 0
        self._first_raw_offset: int | None = None
        self.repairing_at: int | None = None
        """While it is set, records have this `raw_offset` in place of their own."""
        self._numbering: dict[str, Any] = {}
        self.own(frozenset(range(settings.partitions)))

    def scratch(self) -> "Outlet":
        """A twin that owns every shard, for a trial whose outputs go nowhere."""
        return Outlet(self._settings, self.name, self._source, self._schemas)

    def own(self, shards: Set[int]) -> None:
        self._shards = shards
        self.transcoder.own(shards)

    def compile(self, label: str, layout: Layout, fewest_cells: int = 0) -> Program:
        topic = f"{self._settings.prefix}.{layout.topic}"
        program = compile_layout(layout, topic, self._schemas.id_of(layout.topic), fewest_cells)
        self._programs.append((label, program))
        return program

    def begin(self, receipt: Receipt, raw_offset: int) -> None:
        """What follows came in this raw record."""
        if receipt.trade_date != self._trade_date:
            self._trade_date = receipt.trade_date
            self._days = to_days(receipt.trade_date)
            self.reading = self.reading._replace(epoch_pivot=epoch_pivot(receipt.trade_date))
        self._feed = receipt.feed
        self._first_raw_offset = None
        if self.repairing_at is not None:
            self._first_raw_offset = raw_offset
            raw_offset = self.repairing_at
        self._ts_recv = receipt.ts_recv
        self._raw_offset = raw_offset
        self.transcoder.begin(self._days, self.reading.epoch_pivot, receipt.ts_recv, raw_offset)

    def begin_message(self, data: bytes) -> None:
        """The plain path is about to decode this message or row. A repair picks out its own by this."""

    def number(self, sequence: int | None, late: bool = False, gaps: int = 0) -> None:
        """What follows has this place in its stream."""
        self._numbering = {"sequence": sequence, "late": late, "gaps": gaps}
        self.transcoder.number(sequence, late, gaps)

    def mark_sessions(self, sessions: Mapping[str, int]) -> None:
        """What follows comes after this many reopenings of each market."""
        if sessions != self.reading.sessions:
            self.reading = self.reading._replace(sessions=sessions)
            self.transcoder.mark_sessions(sessions)

    def publish(self, label: str, layout: Layout, cells: Sequence[bytes]) -> None:
        """The plain path. Raises DataError for a bad field."""
        record = self._common() | self._numbering | read_record(layout, cells, self.reading)
        self.transcoder.named_shard = shard = 0
        if is_test(record) and not self._source.keep_test_symbols:
            self.count("set aside", "test")
            return
        if layout.naming is not Naming.NONE:
            record["instrument"] = instrument_name(layout.naming, record)
            shard = partition_of(record["instrument"], self._settings.partitions)
        if shard in self._shards:
            key = record[key_field(layout)]
            self._append(layout.topic, record, "" if key is None else str(key), shard)
            self._tally["published", label] += 1

    def dead_letter(self, error: DataError, data: bytes, **place: str | int | None) -> None:
        # Other shards skipped a message that the transcoder could name, so its owner must report it.
        shard = self.transcoder.named_shard
        self.transcoder.named_shard = 0
        if shard in self._shards:
            letter = {
                "reason": str(error.reason),
                "explanation": pans.mask_text(str(error)),
                "data": letter_data(self._feed, data, is_message="sequence" in place),
                "first_raw_offset": self._first_raw_offset,
            }
            self._append(DEAD_LETTER.name, self._common() | letter | place, self.name, 0)
            self._tally["dead letter", error.reason] += 1

    def report_gaps(self, stream: str, verdict: Verdict) -> None:
        for state, span in (("FILLED", verdict.filled), ("OPEN", verdict.opened)):
            if span and 0 in self._shards:
                gap = {
                    "stream": stream,
                    "run": verdict.run,
                    "first": span[0],
                    "last": span[1],
                    "state": state,
                }
                self._append(GAP.name, self._common() | gap, self.name, 0)
                self._tally["gap", state] += 1

    def report_heartbeat(self) -> None:
        """A live receiver's, which moves the clock that closes idle instruments' bars."""
        if 0 in self._shards and self.repairing_at is None:
            self._append(HEARTBEATS.name, self._common(), self.name, 0)

    def announce(self, topic: Topic, marker: Receipt, **fields: Any) -> None:
        """Says that a marker has been acted on."""
        if 0 in self._shards:
            record = {"source": self.name, "trade_date": marker.trade_date, "ts_recv": marker.ts_recv}
            self._append(topic.name, record | fields, self.name, 0)

    def adopt(self, other: "Outlet") -> None:
        """Takes its own shards' share of what another outlet has."""
        self.outputs += (output for output in other.outputs if output[3] in self._shards)
        other.outputs.clear()

    def count(self, outcome: str, detail: str = "") -> None:
        """For what every worker sees, and so only shard 0 counts."""
        if 0 in self._shards:
            self._tally[outcome, detail] += 1

    def count_input(self, total: int = 1, repeated: int = 0) -> None:
        """For `ingest --wait`, which counts a feed's messages or its files."""
        if self.ingest:
            self.ingest.total += total
            self.ingest.repeated += repeated

    def set_aside_repeat(self) -> None:
        self.count("set aside", "repeat")
        self.count_input(0, repeated=1)

    def set_aside_conflicting(self, number: int = 1) -> None:
        if 0 in self._shards:
            self._tally["set aside", "conflict"] += number
        if self.ingest:
            self.ingest.conflicting += number

    def report_conflict(self, what: str, data: bytes, **place: str | int | None) -> None:
        self.transcoder.named_shard = 0  # every worker sees a conflict
        self.dead_letter(conflict(what, self.name, self._trade_date), data, **place)

    def take_tally(self) -> Tally:
        tally = self._tally
        self._tally = Counter()
        for label, program in self._programs:
            tally["published", label] += program.published
            program.published = 0
        tally["set aside", "repeat"] += self.transcoder.repeats
        self.transcoder.repeats = 0
        return +tally

    def _common(self) -> dict[str, Any]:
        return {
            "source": self.name,
            "trade_date": self._trade_date,
            "ts_recv": self._ts_recv,
            "raw_offset": self._raw_offset,
        }

    def _append(self, topic: str, record: dict[str, Any], key: str, partition: int) -> None:
        value = self._schemas.write(topic, record)
        self.outputs.append((f"{self._settings.prefix}.{topic}", value, key.encode(), partition))
