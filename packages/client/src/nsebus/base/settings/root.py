"""The settings as a whole."""

import datetime
import os
import re
import stat
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PositiveInt, field_validator

from nsebus.base.errors import SetupError
from nsebus.base.settings.cluster import Kafka, Registry
from nsebus.base.settings.gateway import Gateway
from nsebus.base.settings.section import Hours, Seconds, Section, time_of_day, without_user
from nsebus.base.settings.source import FEEDS, Feed, Source
from nsebus.base.text import suggest


def checked_name(name: str) -> str:
    """Names become parts of topics, keys and paths, so they hold nothing that those treat specially."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
        raise ValueError(f"{name!r} is no valid name; use up to 64 letters, digits, - and _")
    return name


def _checked_prefix(prefix: str) -> str:
    return ".".join(map(checked_name, prefix.removesuffix(".").split(".")))


def _checked_interval(interval: str) -> str:
    if not re.fullmatch(r"1d|[1-9]\d{0,2}m", interval):
        raise ValueError(f"{interval!r} is no interval; use minutes, such as 5m, or 1d")
    return interval


def home_path() -> Path:
    """`NSEBUS_HOME`, for a reader. It may not exist."""
    return Path(os.environ.get("NSEBUS_HOME") or "~/.nsebus").expanduser().absolute()


def home() -> Path:
    """`NSEBUS_HOME`, made if need be, and closed to other users: the raw data in it holds PANs."""
    folder = home_path()
    with suppress(OSError):  # root owns the volume, or whoever writes there next will say what is wrong
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        mode = folder.stat().st_mode
        if mode & 0o077 and not mode & stat.S_ISVTX:  # a sticky folder, such as /tmp, is everyone's
            folder.chmod(0o700)
    return folder


class SpecialSession(Hours):
    date: datetime.date
    """The day on which these hours hold, even if it is a holiday. Give a date once for each session."""
    mock: bool = False
    """A mock day is decoded, and feeds no derived topic."""
    sources: tuple[str, ...] = ()
    """The sources that the hours hold for. The default is those of the three markets."""


class Calendar(Section):
    holidays: frozenset[datetime.date] = frozenset()
    """Closures beyond the built-in ones. Silence is no alarm on them."""
    sessions: tuple[SpecialSession, ...] = ()


class GivenAction(Section):
    symbol: Annotated[str, AfterValidator(str.upper)]
    """The share's symbol, without a series."""
    ex_date: datetime.date
    """The first day on which it trades without the action."""
    price_factor: float = Field(gt=0, allow_inf_nan=False)
    """Multiplies earlier prices, in place of all that was announced for that date. 1 cancels an action."""


class BarSettings(Section):
    intervals: tuple[Annotated[str, AfterValidator(_checked_interval)], ...] = (
        "1m",
        "5m",
        "15m",
        "60m",
        "1d",
    )
    """Each gets a topic: any whole number of minutes, and `1d`."""


class Decoder(Section):
    commit_interval_ms: PositiveInt = Field(default=20, le=2000)
    """The shortest time between transactions. Longer costs less and adds delay."""
    compiled: bool = True
    """False sends every message down the plain path. All decoders must agree on it."""
    max_file_bytes: PositiveInt = 128 << 20
    """A file that is, or inflates to, more than this is refused."""


class SpoolSettings(Section):
    folder: Path | None = None
    """The default is `spool` under `NSEBUS_HOME`."""


NO_ARCHIVE = "none"


class Archive(Section):
    location: str | None = None
    """A folder, `s3://BUCKET/FOLDER`, or `none`. The default is `archive/PREFIX` under `NSEBUS_HOME`."""
    endpoint: Annotated[str, AfterValidator(without_user)] | None = None
    """The URL of an S3-compatible server that is not Amazon's."""
    region: str | None = None
    """The bucket's region. The default is `AWS_REGION`, else Amazon is asked."""
    at: datetime.time = datetime.time(20)
    """When, in IST, `archive --daily` also checks the files that it has not changed."""
    keep_days: dict[str, PositiveInt] = Field(default_factory=dict)
    """By topic, or by a pattern such as `raw.*`: older trade dates are pruned. The default is for ever."""
    min_free_gb: float = Field(default=5, ge=0)
    """The archive stops, and says so, rather than leave less than this free on a disk."""

    @field_validator("keep_days", mode="before")
    @classmethod
    def _with_dotted_names(cls, days: object) -> object:
        """TOML reads `fo.quote = 30` as a table."""
        if not isinstance(days, dict):
            return days
        found: dict[str, object] = {}
        for name, value in days.items():
            inner: Any = cls._with_dotted_names(value)
            found |= (
                {f"{name}.{key}": n for key, n in inner.items()} if isinstance(value, dict) else {name: value}
            )
        return found

    @field_validator("location")
    @classmethod
    def _is_folder_or_s3(cls, location: str | None) -> str | None:
        if location and "://" in location and not re.match(r"file:///|s3://[^/?]", location):
            raise ValueError("give a folder, or s3://BUCKET/FOLDER")
        return location or None

    @field_validator("at", mode="before")
    @classmethod
    def _is_a_time_of_day(cls, value: object) -> object:
        return time_of_day(value)


class Monitor(Section):
    host: str = "127.0.0.1"
    """Where a service serves `/metrics` and `/health`."""
    port: int = Field(default=0, ge=0, le=65535)
    """0 takes any free port, and logs it."""
    stall_seconds: Seconds = 60
    """`/health` fails after this long without progress."""


class Settings(Section):
    """All of nsebus.toml. `load_settings` makes one."""

    prefix: Annotated[str, AfterValidator(_checked_prefix)] = "nse"
    """The start of every topic's name."""
    partitions: PositiveInt = Field(default=8, le=256)
    """Partitions of each topic that is keyed by instrument. So many decoders can share the work."""
    kafka: Kafka = Kafka()
    registry: Registry = Registry()
    sources: dict[Annotated[str, AfterValidator(checked_name)], Source] = Field(default_factory=dict)
    calendar: Calendar = Calendar()
    bars: BarSettings = BarSettings()
    actions: tuple[GivenAction, ...] = ()
    decoder: Decoder = Decoder()
    spool: SpoolSettings = SpoolSettings()
    archive: Archive = Archive()
    gateway: Gateway = Gateway()
    monitor: Monitor = Monitor()

    @field_validator("sources", mode="before")
    @classmethod
    def _feed_defaults_to_name(cls, sources: Any) -> Any:
        if not isinstance(sources, dict):
            return sources
        return {
            name: {"feed": name} | source if name in FEEDS and isinstance(source, dict) else source
            for name, source in sources.items()
        }

    @field_validator("actions")
    @classmethod
    def _has_one_factor_a_date(cls, actions: tuple[GivenAction, ...]) -> tuple[GivenAction, ...]:
        for (symbol, ex_date), count in Counter((each.symbol, each.ex_date) for each in actions).items():
            if count > 1:
                raise ValueError(f"{symbol} is given {count} times for {ex_date}; give the product once")
        return actions

    def source(self, name: str, feed: Feed | None = None) -> Source:
        """The configured source; else one of `feed`, or of the feed so named, with default settings."""
        if configured := self.sources.get(name):
            if feed and feed != configured.feed:
                raise SetupError(
                    f"source {name} carries {configured.feed}, not {feed}; name another with --source"
                )
            return configured
        if feed is None and name not in FEEDS:
            raise SetupError(f"no source is named {name!r}; {suggest(name, {*self.sources, *FEEDS})}")
        try:
            checked_name(name)
        except ValueError as error:
            raise SetupError(str(error)) from None
        return Source.model_validate({"feed": feed or name})
