"""`Derivation`: the one interface behind every derived topic.

Values are native throughout: prices in ten-thousandths, times in microseconds and dates in days.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from nsebus.avro.schema import Schema
from nsebus.base.settings import Settings
from nsebus.base.settings.cluster import Retention
from nsebus.derived.rows import Identity

Record = tuple[Any, ...] | dict[str, Any]
"""A record's fields, in the schema's order or by name, without the `version` that the processor adds."""
Output = tuple[str, str, Record | None]
"""A table's name, a key and its record. None is a tombstone."""
Records = Mapping[str, Mapping[str, Any]]
"""A table's standing records, by key."""
PreviousClose = Callable[[str, str, Identity, int, int | None, int | None], int | None]
"""Takes a source, an instrument, its identity, a trade date, that day's open and the feed's own figure."""


class Table(NamedTuple):
    """A compacted topic that a derivation writes."""

    name: str
    """Without the prefix."""
    key: str
    """What the key is, in words."""
    schema: Schema | None
    """It has `source` and `trade_date`, and ends in `version`. None for an internal table, in JSON."""
    shared_schema: str | None = None
    """The folder in `schemas/`, if several tables share one."""
    days: Callable[[Retention], float] | None = None
    """How long it is kept; None is for ever."""
    options: tuple[tuple[str, str], ...] = ()
    """Kafka topic configs of its own."""


OFTEN_COMPACTED = (("segment.ms", "600000"), ("min.cleanable.dirty.ratio", "0.1"))
"""For a topic that changes quickly, and that every new reader reads through."""


class SourceDates(NamedTuple):
    """How far a source has come, whichever partition saw it."""

    today: int = 0
    """Its newest credible trade date."""
    master: int = 0
    """The trade date of its newest master that lists every instrument."""
    masters: Sequence[int] = ()
    """Every trade date whose master has come, whole or not."""


class Derivation(ABC):
    """Turns one partition of some decoded topics into the same partition of some tables. It does no I/O.

    The processor leaves out mock days and withdrawn records, numbers the versions, and keeps the state.
    """

    inputs: ClassVar[Mapping[str, Any]]
    """Each topic that it reads, with a named tuple of the fields that it wants. One that a topic lacks is
    None, and one called `fields` is a dict of all that follow the envelope. A row reads like that tuple, but
    may be a `CompactRow`, so tell rows apart by their topic."""
    outputs: ClassVar[Sequence[Table]]
    consults: ClassVar[Sequence[Table]] = ()
    """Small tables that it needs from every partition, like a global table of Kafka Streams."""
    must_save = False
    """Set it when what it consulted has changed its state, since reading the input again would not."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @classmethod
    def tables(cls, settings: Settings) -> Sequence[Table]:
        """Override it where the settings decide the outputs."""
        return cls.outputs

    @abstractmethod
    def apply(self, topic: str, rows: list[Any]) -> None:
        """Takes consecutive rows of one source and trade date, in order of arrival. Some may be `late`."""

    @abstractmethod
    def drain(self) -> Iterator[Output]:
        """Each key that has changed since the last call, once."""

    @abstractmethod
    def save(self) -> Any:
        """Its state, as something that JSON can hold. Called only when it is drained."""

    @abstractmethod
    def restore(self, saved: Any) -> None:
        """Takes what `save` gave, with lists for its tuples."""

    def connect(self, others: Iterable["Derivation"]) -> None:  # noqa: B027
        """Given the shard's derivations that span trade dates, in case it looks things up in one."""

    def consult(self, tables: Mapping[str, Records]) -> None:  # noqa: B027
        """Given the whole of each table in `consults`, at first and after any change."""

    def advance(self, source: str, dates: SourceDates) -> None:  # noqa: B027
        """Told when a market source's dates have changed, for what expires. It may be told twice."""

    def withdraw(self, source: str, trade_date: int) -> None:
        """Forgets what came from a retracted day.

        The source's other records that Kafka still keeps are then applied again, which must do no harm.
        Filings never expire, so a derivation of theirs is started afresh instead, and needs no `withdraw`.
        """
        raise NotImplementedError


class DailyDerivation(Derivation):
    """A derivation whose records each belong to one source's trade date, with an instance for each.

    After a fill, a repair or a retraction, a new instance is given the day as it was sent, one topic after
    another. So the order among its topics must not matter to it, and it needs no `withdraw`.
    """

    needs_rebuild = False
    """Set it on meeting a row that is out of order, though not `late`."""
    rests_on_first_stamp = False
    """Set it while an earlier first stamp, seen in another partition, would change what was drained."""

    def __init__(self, settings: Settings, source: str, trade_date: int) -> None:
        super().__init__(settings)
        self.previous_close: PreviousClose = lambda *arguments: arguments[-1]
        """The shard puts its own in place of this, which knows only the feed's figure."""
        self.source, self.trade_date = source, trade_date

    def set_clock(self, first: int, now: int) -> None:
        """The day's first stamp and the source's time, whichever partition saw them. Told before a drain."""

    def revise(self) -> None:
        """Told when `previous_close` may give other answers than it did."""
