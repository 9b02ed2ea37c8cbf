"""What `status` finds out."""

from dataclasses import dataclass, field
from datetime import date, datetime, timedelta

from nsebus.core.set_aside import SetAside
from nsebus.core.stable_offsets import StuckPartition

STALE_AFTER = timedelta(seconds=15)
"""A receiver speaks every three seconds."""
OVERDUE_AFTER = timedelta(seconds=60)
"""A record that has waited this long means that its reader is not keeping up."""
DEAD_LETTERS_SHOWN_FOR = timedelta(hours=24)


@dataclass(frozen=True)
class Receiver:
    """Its latest record on the status topic."""

    receiver: str
    ts_status: datetime
    connected: bool = True
    address: str | None = None
    problem: str | None = None
    silent: bool = False
    last_heartbeat: datetime | None = None
    last_data: datetime | None = None
    end_of_feed: bool = False
    spool_bytes: int = 0
    release: str | None = None

    def is_stale(self, at: datetime) -> bool:
        return at - self.ts_status > STALE_AFTER


@dataclass(frozen=True)
class Lag:
    offsets: int = 0
    overdue: bool = False


@dataclass(frozen=True)
class GapReport:
    trade_date: date
    stream: str
    first: int
    last: int


@dataclass(frozen=True)
class DeadLetters:
    by_reason: dict[str, int]
    latest: str
    """The newest one's explanation."""
    latest_at: datetime
    """When that was published."""
    uncounted: bool = False
    """Whether there may be more than were read."""


@dataclass(frozen=True)
class SourceReport:
    name: str
    needs_receiver: bool = False
    receivers: list[Receiver] = field(default_factory=list)
    last_data: datetime | None = None
    """When its newest raw record was published, by a receiver or by `ingest`."""
    lag: Lag = Lag()
    gaps: list[GapReport] = field(default_factory=list)
    """Those still open on its newest trade date."""
    dead_letters: DeadLetters | None = None
    waiting: str | None = None
    """Why the decoders cannot go on with it."""
    set_aside: dict[str, SetAside] = field(default_factory=dict)
    """What bars left out, on its newest trade date and on the one last loaded."""

    @property
    def missing(self) -> int:
        return sum(gap.last - gap.first + 1 for gap in self.gaps)


@dataclass(frozen=True)
class Stray:
    """The place of a record that nsebus did not write."""

    topic: str
    partition: int
    offset: int


@dataclass(frozen=True)
class Report:
    at: datetime
    kafka: str
    prefix: str
    shards: int
    sources: list[SourceReport]
    decoders: list[int]
    """How many shards each has."""
    processors: int
    processor_lag: Lag
    services: dict[str, str | None]
    """Those of `nsebus up`, each with what is wrong with it."""
    releases: dict[str, list[str]] = field(default_factory=dict)
    """Those of this command, and of the receivers, decoders and processors that run."""
    stuck: list[StuckPartition] = field(default_factory=list)
    """While there are any, lags, gaps and dead letters cannot be read, and are left empty."""
    strays: list[Stray] = field(default_factory=list)
    """Those that were passed over in making this report."""
    archive: list[str] = field(default_factory=list)
    """What is wrong with the archive."""
