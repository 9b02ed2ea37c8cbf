"""Holds what a run left against the promises. It does no I/O."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import pairwise
from typing import Any, NamedTuple

_MAY_DIFFER = ("version", "raw_offset")


class Kind(StrEnum):
    LOST = "lost"
    DUPLICATED = "duplicated"
    REORDERED = "reordered"
    ABORTED = "aborted"
    WRONG = "wrong"
    CRASHED = "crashed"
    STUCK = "stuck"


class Finding(NamedTuple):
    kind: Kind
    detail: str


class Frame(NamedTuple):
    """A batch as one receiver took it."""

    origin: str
    ts_recv: int
    data: bytes


class Record(NamedTuple):
    topic: str
    """Without the prefix."""
    partition: int
    offset: int
    key: str
    fields: Mapping[str, Any] | None
    """None for a tombstone."""

    @property
    def place(self) -> tuple[str, int, int]:
        return self.topic, self.partition, self.offset

    def __getattr__(self, name: str) -> Any:
        """A field, or None if this topic has no such field."""
        return (self.fields or {}).get(name)

    def __str__(self) -> str:
        return f"{self.key} at {self.topic}[{self.partition}]@{self.offset}"


@dataclass
class Output:
    """What a subscriber to committed data gets from one prefix."""

    decoded: Sequence[Record] = ()
    derived: Sequence[Record] = ()


@dataclass
class Evidence:
    numbers: Mapping[bytes, range] = field(default_factory=dict)
    """The exchange's own list of the messages in each batch."""
    spooled: Sequence[Frame] = ()
    """Read from the receivers' disks."""
    held: Sequence[tuple[str, bytes]] = ()
    """Each batch sent to a receiver while its disk was full, with that receiver's name."""
    raw: Sequence[Frame] = ()
    output: Output = field(default_factory=Output)
    clean: Output = field(default_factory=Output)
    """Of a run with no faults over the same raw records."""
    seen_live: Set[tuple[str, int, int]] = frozenset()
    """The places of the records that a subscriber was given during the faults."""
    aborted: Set[tuple[str, int, int]] = frozenset()
    """The places of the records that are known to be aborted."""


def check(evidence: Evidence) -> list[Finding]:
    output, clean = evidence.output, evidence.clean
    return [
        *_unpublished(evidence),
        *_raw_disorder(evidence.spooled, evidence.raw),
        *_unaccounted(evidence),
        *_duplicates(output.decoded),
        *_disorder(output.decoded),
        *_aborted(evidence),
        *_differences(_by_message(output.decoded), _by_message(clean.decoded)),
        *_differences(_last_by_key(output.derived), _last_by_key(clean.derived)),
    ]


def _unpublished(evidence: Evidence) -> Iterator[Finding]:
    raw = set(evidence.raw)
    for frame in evidence.spooled:
        if frame not in raw:
            yield Finding(
                Kind.LOST, f"what {frame.origin} spooled at {frame.ts_recv} is not on the raw topic"
            )
    taken = {(frame.origin, frame.data) for frame in raw}
    for origin, batch in evidence.held:
        if (origin, batch) not in taken:
            yield Finding(Kind.LOST, f"{origin} dropped {evidence.numbers.get(batch)} on a full disk")


def _raw_disorder(spooled: Sequence[Frame], raw: Sequence[Frame]) -> Iterator[Finding]:
    """A receiver may send part of its spool twice, so only a frame's first copy counts."""
    first = {frame: at for at, frame in enumerate(dict.fromkeys(raw))}
    for earlier, later in pairwise(frame for frame in dict.fromkeys(spooled) if frame in first):
        if earlier.origin == later.origin and first[later] < first[earlier]:
            yield Finding(Kind.REORDERED, f"what {later.origin} spooled at {later.ts_recv} was sent too soon")


def _unaccounted(evidence: Evidence) -> Iterator[Finding]:
    """A dead letter carries its message's number too."""
    owed = {number for frame in evidence.spooled for number in evidence.numbers.get(frame.data, ())}
    for number in sorted(owed - {record.sequence for record in evidence.output.decoded}):
        yield Finding(Kind.LOST, f"message {number} was spooled, and is neither decoded nor a dead letter")


def _duplicates(decoded: Iterable[Record]) -> Iterator[Finding]:
    """Each damaged copy of a message is rightly a dead letter of its own."""
    copies = Counter(
        (each.topic, each.sequence, each.raw_offset if each.topic == "dead-letter" else each.trade_date)
        for each in decoded
    )
    for (topic, number, _), count in copies.items():
        if number and count > 1:
            yield Finding(Kind.DUPLICATED, f"message {number} is on {topic} {count} times")


def _disorder(decoded: Iterable[Record]) -> Iterator[Finding]:
    """Within a batch the exchange's numbers rise."""
    reached: dict[tuple[str, str], tuple[int, int]] = {}
    for record in decoded:
        position = record.raw_offset, record.sequence or 0
        if position < reached.get((record.topic, record.key), position):
            yield Finding(Kind.REORDERED, f"{record} follows a message that was received after it")
        reached[record.topic, record.key] = position


def _aborted(evidence: Evidence) -> Iterator[Finding]:
    committed = {record.place for record in (*evidence.output.decoded, *evidence.output.derived)}
    for place in sorted(evidence.aborted & (committed | evidence.seen_live)):
        yield Finding(Kind.ABORTED, "a subscriber was given {}[{}]@{}, which was aborted".format(*place))
    for place in sorted(evidence.seen_live - committed - evidence.aborted):
        yield Finding(Kind.LOST, "{}[{}]@{} was given to a subscriber, and is gone".format(*place))


Table = Mapping[str, Mapping[str, Any]]


def _by_message(decoded: Iterable[Record]) -> Table:
    """Gaps and dead letters may have no number, so those of one raw record are told apart by counting."""
    table, unnumbered = {}, defaultdict[str, int](int)
    for record in decoded:
        name = f"{record.topic}[{record.partition}] raw offset {record.raw_offset}"
        unnumbered[name] += not record.sequence
        table[f"{name} #{record.sequence or unnumbered[name]}"] = record.fields or {}
    return table


def _last_by_key(derived: Iterable[Record]) -> Table:
    last = {f"{record.topic} {record.key}": record.fields for record in derived}
    return {
        key: {name: value for name, value in fields.items() if name not in _MAY_DIFFER}
        for key, fields in last.items()
        if fields is not None
    }


def _differences(found: Table, clean: Table) -> Iterator[Finding]:
    for key in sorted(found.keys() | clean.keys()):
        if key not in found:
            yield Finding(Kind.LOST, f"{key} is only in the clean run")
        elif key not in clean:
            yield Finding(Kind.WRONG, f"{key} is not in the clean run")
        elif unlike := [name for name, value in clean[key].items() if found[key].get(name) != value]:
            values = ", ".join(f"{name} {found[key].get(name)}, not {clean[key][name]}" for name in unlike)
            yield Finding(Kind.WRONG, f"{key} has {values}")
