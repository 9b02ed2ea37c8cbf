"""What a subscriber can ask for."""

from collections.abc import Callable, Iterable
from datetime import date
from typing import Generic, Literal, TypedDict, TypeVar

from nsebus.base.errors import NsebusError, SetupError
from nsebus.base.settings import Settings, load_settings, parse_settings
from nsebus.bus.cluster import Bus
from nsebus.reader.selection import END, SLACK_SECONDS, START, Order, Position, Selection

ALWAYS = "always"

Record_co = TypeVar("Record_co", covariant=True)


class TopicOf(str, Generic[Record_co]):
    """A topic's name, which tells a type checker the class of its records."""

    __slots__ = ()


class Options(TypedDict, total=False):
    """The keyword arguments of `subscribe` and `subscribe_async`."""

    instruments: Iterable[str] | None
    """Only these, and only their partitions. On a Corporate topic they are symbols."""
    symbols: Iterable[str] | None
    """Every instrument of these symbols, later strikes included. It adds to `instruments`."""
    source: str | None
    """Only this source's records."""
    trade_date: date | None
    """Only this day's records."""
    start: Position
    """The default is `end`, which is live; or `start` where `end`, `trade_date` or `latest` is given."""
    end: Position | None
    """Stop before this. The default is never."""
    order: Order | None
    """One timeline over all partitions and topics: as `received`, or by the exchange's time with `event`."""
    speed: float | None
    """Paces the timeline at this many times its own clock."""
    slack: float
    """The seconds that a live timeline waits for earlier records. The default is 1."""
    latest: bool | Literal["always"]
    """First each key's current value, then its updates. A group resumes instead, unless this is `always`."""
    versions: bool
    """With an `end` and no group, a compacted topic gives what stands. This gives every version instead."""
    partial: bool
    """Take what there is of a day that is not whole, instead of raising `IncompleteError`."""
    group: str | None
    """Resume where this group left off, and share the partitions with its other members."""
    auto_commit: bool
    """False commits only on `commit()`. The default takes asking for a record as finishing the last."""
    on_delete: Callable[[str], object] | None
    """Called with the key of each record that leaves a compacted topic."""
    on_caught_up: Callable[[], object] | None
    """Called once, after the last current value or the last record that was there at the start."""
    on_stray: Callable[[NsebusError], object] | None
    """Called for each record that nsebus did not write, with an error that names its place."""
    servers: str | None
    """Kafka's `host:port`, in place of the settings'."""
    prefix: str | None
    """In place of the settings'."""
    settings: Settings | None
    """The default is from `nsebus.toml` and the environment, else what `nsebus up` started."""


def check_options(options: Options) -> None:
    unknown = options.keys() - Options.__annotations__.keys()
    if unknown:
        raise TypeError(f"there is no option {min(unknown)}; use {', '.join(Options.__annotations__)}")


def selection_of(options: Options) -> Selection:
    end = options.get("end")
    day = options.get("trade_date")
    latest = options.get("latest", False)
    if isinstance(latest, str) and latest != ALWAYS:
        raise SetupError(f"latest cannot be {latest!r}; use True, or {ALWAYS!r}")
    return Selection(
        start=options.get("start", START if end is not None or day or latest else END),
        end=end,
        trade_date=day,
        instruments=names_of(options.get("instruments")),
        symbols=names_of(options.get("symbols")),
        source=options.get("source"),
        latest=bool(latest),
        waits=end != END,
        order=options.get("order"),
        speed=options.get("speed"),
        slack=options.get("slack", SLACK_SECONDS),
        versions=options.get("versions", False) or bool(options.get("group")),
        partial=options.get("partial", False),
    )


def names_of(names: Iterable[str] | None) -> frozenset[str] | None:
    return None if names is None else frozenset([names] if isinstance(names, str) else names)


def bus_of(options: Options) -> Bus:
    settings = options.get("settings") or load_settings()
    servers = options.get("servers")
    if servers:
        kafka = settings.kafka.model_copy(update={"bootstrap_servers": servers})
        settings = settings.model_copy(update={"kafka": kafka})
    prefix = options.get("prefix")
    if prefix:
        settings = settings.model_copy(update={"prefix": parse_settings({"prefix": prefix}).prefix})
    return Bus(settings)
