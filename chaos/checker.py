"""Compares what a run left with what was promised. It does no I/O."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import pairwise
from typing import Any, NamedTuple

Place = tuple[str, int, int]
"""A topic without its prefix, a partition and an offset."""
Number = tuple[str | None, int]
"""A stream, and a message's sequence number in it."""
Table = Mapping[str, Mapping[str, Any]]

DEAD_LETTER, GAP, RETRACTIONS, REPAIRS = NOTICES = "dead-letter", "gap", "retractions", "repairs"
FORGED_VOLUME = 10**11
"""That of the quotes that a run writes and never commits. No real volume comes near it."""
_DEPEND_ON_TIMING = ("version", "raw_offset")
_DEPEND_ON_ARRIVAL = (*_DEPEND_ON_TIMING, "ts_recv", "known_at", "filing_known_at", "late", "gaps")
_CORPORATE_STREAMS = {"announcement": "announcements", "result": "results", "segment": "results"}


class Kind(StrEnum):
    LOST = "lost"
    DOUBLED = "doubled"
    REORDERED = "reordered"
    WRONG = "wrong"
    CRASHED = "crashed"
    STUCK = "stuck"


class Finding(NamedTuple):
    kind: Kind
    detail: str


class Frame(NamedTuple):
    """A batch or a file, as one receiver took it."""

    origin: str
    ts_recv: int
    data: bytes


class Record(NamedTuple):
    """A decoded or derived record. Its fields can be read as attributes."""

    topic: str
    partition: int
    offset: int
    key: str
    fields: Mapping[str, Any] | None
    """None for a tombstone."""

    @property
    def place(self) -> Place:
        return self.topic, self.partition, self.offset

    @property
    def number(self) -> Number:
        if self.topic.startswith("corporate."):
            return _CORPORATE_STREAMS.get(self.topic.rpartition(".")[2], "shareholding"), self.sequence
        return self.stream or self.topic.partition(".")[0], self.sequence

    def __getattr__(self, name: str) -> Any:
        """A field, or None if this topic has no such field."""
        return (self.fields or {}).get(name)

    def __str__(self) -> str:
        return f"{self.key} at {self.topic}[{self.partition}]@{self.offset}"


@dataclass
class Output:
    """What a reader of committed data gets from one prefix."""

    decoded: Sequence[Record] = ()
    derived: Sequence[Record] = ()

    def of(self, sources: Collection[str]) -> "Output":
        """These sources' decoded records that were not retracted, and their current derived ones."""
        withdrawn = {
            (each.source, each.trade_date): each.raw_offset
            for each in self.decoded
            if each.topic == RETRACTIONS
        }
        decoded = [
            each
            for each in self.decoded
            if each.source in sources and each.raw_offset > withdrawn.get((each.source, each.trade_date), -1)
        ]
        current = {(each.topic, each.key): each for each in self.derived}
        return Output(decoded, [each for each in current.values() if each.source in sources])


@dataclass
class Input:
    """What went into one live source."""

    numbers: Mapping[bytes, Sequence[Number]] = field(default_factory=dict)
    """The exchange's own list of the messages in each batch."""
    records: Mapping[bytes, int] = field(default_factory=dict)
    """The exchange's own count of the records in each undamaged file."""
    recoverable: Sequence[bytes] = ()
    """The batches and files that a receiver can ask for again, and so must get."""
    held: Sequence[tuple[str, bytes]] = ()
    """Each batch sent to a receiver while its disk was full, with that receiver's name."""
    spooled: Sequence[Frame] = ()
    """Read from the receivers' disks."""
    raw: Mapping[int, Frame] = field(default_factory=dict)
    """The raw topic, by offset."""


@dataclass
class Evidence:
    inputs: Mapping[str, Input] = field(default_factory=dict)
    """By source."""
    output: Output = field(default_factory=Output)
    clean_run: Output = field(default_factory=Output)
    """Of a run with no faults over the same raw records."""
    repaired: Collection[str] = ()
    """The sources whose days were damaged and then put right."""
    clean_load: Output = field(default_factory=Output)
    """Of loading each of those days once, undamaged."""
    seen_live: Set[Place] = frozenset()
    """The records that a subscriber was given during the faults."""
    largest_bar: Record | None = None
    """Of those, by volume. A rebuild may since have mended it, but the subscriber had it."""
    committed: Set[Place] = frozenset()
    aborted: Set[Place] = frozenset()


def check(evidence: Evidence) -> list[Finding]:
    findings = []
    for source, taken in evidence.inputs.items():
        decoded = evidence.output.of([source]).decoded
        for kind, detail in (
            *_unpublished(taken),
            *_raw_disorder(taken),
            *_missing_messages(taken, decoded),
            *_miscounted_files(taken, decoded),
        ):
            findings.append(Finding(kind, f"{source}: {detail}"))
    decoded = evidence.output.of([*evidence.inputs, *evidence.repaired]).decoded
    return [
        *findings,
        *_duplicates(decoded),
        *_disorder(decoded),
        *_aborted(evidence),
        *_unlike_clean_run(evidence),
        *_unlike_clean_load(evidence),
    ]


def _unpublished(taken: Input) -> Iterator[Finding]:
    raw = set(taken.raw.values())
    for frame in taken.spooled:
        if frame not in raw:
            yield Finding(
                Kind.LOST, f"what {frame.origin} spooled at {frame.ts_recv} is not on the raw topic"
            )
    published = {(frame.origin, frame.data) for frame in raw}
    for origin, batch in taken.held:
        if (origin, batch) not in published:
            yield Finding(Kind.LOST, f"{origin} dropped {taken.numbers.get(batch)} on a full disk")


def _raw_disorder(taken: Input) -> Iterator[Finding]:
    """A receiver may send part of its spool twice, so only a frame's first copy counts."""
    first = {frame: at for at, frame in enumerate(dict.fromkeys(taken.raw.values()))}
    for earlier, later in pairwise(frame for frame in dict.fromkeys(taken.spooled) if frame in first):
        if earlier.origin == later.origin and first[later] < first[earlier]:
            yield Finding(Kind.REORDERED, f"what {later.origin} spooled at {later.ts_recv} was sent too soon")


def _missing_messages(taken: Input, decoded: Sequence[Record]) -> Iterator[Finding]:
    """A dead letter carries its message's number too, but is no excuse where a good copy could be had."""
    published = {record.number for record in decoded if record.topic not in NOTICES}
    accounted = published | {record.number for record in decoded if record.topic == DEAD_LETTER}
    spooled = {number for frame in taken.spooled for number in taken.numbers.get(frame.data, ())}
    for stream, number in sorted(spooled - accounted):
        yield Finding(
            Kind.LOST, f"{stream} message {number} was spooled, and is neither decoded nor a dead letter"
        )
    recoverable = {number for batch in taken.recoverable for number in taken.numbers.get(batch, ())}
    for stream, number in sorted(recoverable - published - (spooled - accounted)):
        yield Finding(Kind.LOST, f"{stream} message {number} could have been sent again, and is not decoded")


def _miscounted_files(taken: Input, decoded: Sequence[Record]) -> Iterator[Finding]:
    found = Counter(
        taken.raw[record.raw_offset].data
        for record in decoded
        if record.topic not in NOTICES and record.raw_offset in taken.raw
    )
    for number, data in enumerate(dict.fromkeys(taken.recoverable)):
        if data in taken.records and found[data] != taken.records[data]:
            kind = Kind.LOST if found[data] < taken.records[data] else Kind.DOUBLED
            yield Finding(
                kind, f"file {number} of the day gave {found[data]} records of {taken.records[data]}"
            )


def _duplicates(decoded: Iterable[Record]) -> Iterator[Finding]:
    """Each damaged copy of a message is rightly a dead letter of its own."""
    copies = Counter(
        (
            each.source,
            each.topic,
            each.sequence,
            each.key,
            each.raw_offset if each.topic == DEAD_LETTER else each.trade_date,
        )
        for each in decoded
    )
    for (source, topic, number, *_), count in copies.items():
        if number and count > 1:
            yield Finding(Kind.DOUBLED, f"{source}: message {number} is on {topic} {count} times")


def _disorder(decoded: Sequence[Record]) -> Iterator[Finding]:
    """Within a batch the exchange's numbers rise. A repair publishes many batches under one raw offset."""
    repairs = {(record.source, record.raw_offset) for record in decoded if record.topic == REPAIRS}
    reached: dict[tuple[str, str, str], tuple[int, int]] = {}
    for record in decoded:
        number = 0 if (record.source, record.raw_offset) in repairs else record.sequence or 0
        series, position = (record.source, record.topic, record.key), (record.raw_offset, number)
        if position < reached.get(series, position):
            yield Finding(Kind.REORDERED, f"{record} follows a message that was received after it")
        reached[series] = position


def _aborted(evidence: Evidence) -> Iterator[Finding]:
    if (bar := evidence.largest_bar) and bar.volume > FORGED_VOLUME / 2:
        yield Finding(Kind.WRONG, f"{bar} has the volume of a quote that was aborted")
    for place in sorted(evidence.aborted & (evidence.committed | evidence.seen_live)):
        yield Finding(Kind.WRONG, "a subscriber was given {}[{}]@{}, which was aborted".format(*place))
    for place in sorted(evidence.seen_live - evidence.committed - evidence.aborted):
        yield Finding(Kind.LOST, "{}[{}]@{} was given to a subscriber, and is gone".format(*place))


def _unlike_clean_run(evidence: Evidence) -> Iterator[Finding]:
    found, clean = (each.of(evidence.inputs) for each in (evidence.output, evidence.clean_run))
    yield from _differences(_by_message(found), _by_message(clean), "the clean run")
    yield from _differences(
        _by_key(found, _DEPEND_ON_TIMING), _by_key(clean, _DEPEND_ON_TIMING), "the clean run"
    )


def _unlike_clean_load(evidence: Evidence) -> Iterator[Finding]:
    found, clean = (each.of(evidence.repaired) for each in (evidence.output, evidence.clean_load))
    yield from _differences(
        _by_key(found, _DEPEND_ON_ARRIVAL), _by_key(clean, _DEPEND_ON_ARRIVAL), "the clean load"
    )
    counted, expected = (
        Counter(f"{r.source} {r.trade_date} on {r.topic}" for r in each.decoded if r.topic not in NOTICES)
        for each in (found, clean)
    )
    for name in sorted(counted.keys() | expected.keys()):
        if counted[name] != expected[name]:
            kind = Kind.LOST if counted[name] < expected[name] else Kind.DOUBLED
            yield Finding(kind, f"{name} has {counted[name]} records, and {expected[name]} in the clean load")


def _by_message(output: Output) -> Table:
    """Records of one raw record may share a number or have none, so they are also told apart by counting."""
    table, alike = {}, defaultdict[str, int](int)
    for record in output.decoded:
        name = f"{record.source} {record.topic}[{record.partition}] raw offset {record.raw_offset}"
        name += f" number {record.sequence}"
        alike[name] += 1
        table[f"{name} #{alike[name]}"] = record.fields or {}
    return table


def _by_key(output: Output, ignored: Collection[str]) -> Table:
    return {
        f"{record.topic} {record.key}": {
            name: value for name, value in (record.fields or {}).items() if name not in ignored
        }
        for record in output.derived
    }


def _differences(found: Table, clean: Table, reference: str) -> Iterator[Finding]:
    for key in sorted(found.keys() | clean.keys()):
        if key not in found:
            yield Finding(Kind.LOST, f"{key} is only in {reference}")
        elif key not in clean:
            yield Finding(Kind.WRONG, f"{key} is not in {reference}")
        elif unlike := [name for name, value in clean[key].items() if found[key].get(name) != value]:
            values = ", ".join(f"{name} {found[key].get(name)}, not {clean[key][name]}" for name in unlike)
            yield Finding(Kind.WRONG, f"{key} has {values} as in {reference}")
