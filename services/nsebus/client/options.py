"""What a subscriber can ask for."""

from collections.abc import Callable, Iterable
from datetime import date
from typing import Generic, TypedDict, TypeVar

from nsebus.base.settings import Settings, load_settings, parse_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.reader.selection import END, START, Position, Selection

Record_co = TypeVar("Record_co", covariant=True)


class TopicOf(str, Generic[Record_co]):
    """A topic's name, which tells a type checker the class of its records."""

    __slots__ = ()


class Options(TypedDict, total=False):
    instruments: Iterable[str] | None
    """Only these, and only their partitions. On a Corporate topic they are symbols."""
    source: str | None
    """Only this source's records."""
    trade_date: date | None
    """Only this day's records."""
    start: Position
    """The default is `end`, which is live; or `start` where `end`, `trade_date` or `latest` is given."""
    end: Position | None
    """Stop before this. The default is never."""
    latest: bool
    """First each key's current value, then its updates."""
    group: str | None
    """Resume where this group left off, and share the partitions with its other members."""
    auto_commit: bool
    """False commits only on `commit()`. The default takes asking for a record as finishing the last."""
    on_delete: Callable[[str], object] | None
    """Called with the key of each record that leaves a compacted topic."""
    servers: str | None
    """Kafka's `host:port`, in place of the settings'."""
    prefix: str | None
    """In place of the settings'."""
    settings: Settings | None
    """The default is from `nsebus.toml` and the environment, else what `nsebus up` started."""


def check_options(options: Options) -> None:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"there is no option {min(unknown)}; use {', '.join(Options.__annotations__)}")


def selection_of(options: Options) -> Selection:
    instruments = options.get("instruments")
    if isinstance(instruments, str):
        instruments = [instruments]
    end, day, latest = options.get("end"), options.get("trade_date"), options.get("latest", False)
    return Selection(
        start=options.get("start", START if end is not None or day or latest else END),
        end=end,
        trade_date=day,
        instruments=None if instruments is None else frozenset(instruments),
        source=options.get("source"),
        latest=latest,
        waits=end != END,
    )


def bus_of(options: Options) -> Bus:
    settings = options.get("settings") or load_settings()
    if servers := options.get("servers"):
        kafka = settings.kafka.model_copy(update={"bootstrap_servers": servers})
        settings = settings.model_copy(update={"kafka": kafka})
    if prefix := options.get("prefix"):
        settings = settings.model_copy(update={"prefix": parse_settings({"prefix": prefix}).prefix})
    return Bus(settings)
