"""`FeedSpec`: all that the rest of nsebus needs to know about one of NSE's products."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, time
from typing import Literal

from nsebus.feeds.layout import Layout

Transport = Literal["tcp", "multicast", "sftp", "folder"]
MASTER, BHAVCOPY, CSV = "master", "bhavcopy", "csv"
"""The kinds of file that have no number."""


@dataclass(frozen=True, kw_only=True)
class LoginSpec:
    """How a TCP session starts."""

    request_code: int
    reply_code: int
    password_width: int
    """With the NUL that ends the text."""
    resend_codes: tuple[int, int] | None = None
    """The request and its reply, if the server sends again what was missed."""


@dataclass(frozen=True, kw_only=True)
class BatchSpec:
    """How a feed of binary batches frames and numbers its messages."""

    byte_order: Literal["big", "little"]
    codes: Literal["letters", "numbers", "unpublished"]
    """How people write a code. Unpublished ones are named in a source's settings, or told by length."""
    streams: tuple[str, ...]
    """The series of sequence numbers. A message is in the last, unless `stream_by_topic` says otherwise."""
    stream_by_topic: Mapping[str, str | None] = field(default_factory=dict)
    """None for a message that has no number."""
    heartbeat_code: int
    numbers_heartbeats: bool = False
    unchecked_codes: frozenset[int] = frozenset()
    """Messages that carry 0 in place of a checksum."""
    ignored_codes: frozenset[int] = frozenset()
    """Numbered messages whose layout is not known. They are counted and set aside."""
    end_of_feed: Layout
    sends_after_end: bool = False
    """Whether more data follows the end of feed."""
    remembered: int = 16
    """How many of a stream's first messages are kept as digests, to notice that its numbering restarts."""
    login: LoginSpec | None = None

    @property
    def control_codes(self) -> frozenset[int]:
        """The messages that run the connection and carry no data."""
        login = self.login
        session = (login.request_code, login.reply_code, *(login.resend_codes or ())) if login else ()
        return frozenset({self.heartbeat_code, *session})

    def label(self, code: int) -> str:
        """A code as people write it."""
        spelt = code.to_bytes(2)
        return spelt.decode() if self.codes == "letters" and spelt.isalpha() else str(code)

    def code(self, label: str) -> int:
        return int(label) if label.isdecimal() else int.from_bytes(label.encode())

    def stream_of(self, layout: Layout) -> str | None:
        """The stream that numbers a message, or None if it has no number."""
        return self.stream_by_topic.get(layout.topic, self.streams[-1])


@dataclass(frozen=True, kw_only=True)
class FileSpec:
    """How a feed of files names and fills them."""

    content: Literal["records", "rows"]
    """Binary records that name an instrument by its token, or CSV rows that start with a code."""
    names: Mapping[str, str]
    """By kind of file, a pattern for its name in lower case, without `.gz`.

    The groups `number`, `day`, `month` and `year` are read where a pattern has them.
    """
    example_names: str
    root: str = "."
    """The folder on NSE's server."""

    @property
    def has_master(self) -> bool:
        """Whether a file of its own, perhaps of an earlier day, says what the tokens stand for."""
        return MASTER in self.names


@dataclass(frozen=True, kw_only=True)
class MarketSpec:
    """What a feed of prices gives to bars and the other derived topics."""

    inputs: tuple[Layout, ...]
    """Keyed by instrument. Where one raw record feeds several, they are applied in this order."""
    notices: tuple[Layout, ...] = ()
    """What concerns every instrument, such as a market's status."""
    master_code: str | None = None
    """The message that lists the day's instruments before the open, unless a master file does."""
    has_turnover: bool = True
    has_open_interest: bool = False
    has_interval_prices: bool = False
    """Whether a quote sums up the file interval that ends at its time."""


@dataclass(frozen=True, kw_only=True, eq=False)
class FeedSpec:
    """One product. A module in `nsebus.feeds` declares it as `SPEC`, and the catalogue finds it there."""

    name: str
    """As `--feed` and the settings spell it."""
    title: str
    rank: int = 99
    """Its place wherever feeds are listed."""
    transports: tuple[Transport, ...]
    """The first is the default."""
    wire: BatchSpec | FileSpec
    messages: Mapping[str, Layout]
    """By code as people write it, or by name where there is none or it is unpublished."""
    other_versions: Mapping[str, tuple[Layout, ...]] = field(default_factory=dict)
    """Further layouts under a code of `messages`, each told by its length."""
    hours: tuple[time, time] = (time(9, 15), time(15, 30))
    """IST: when the market is open, or else when heartbeats are due."""
    changed_hours: Mapping[date, tuple[time, time]] = field(default_factory=dict)
    """The hours from each date on."""
    silence_seconds: float | None = None
    """How long a silence is a fault. None for files, whose interval decides."""
    market: MarketSpec | None = None
    """None for a feed of filings, which makes no bars and is kept for ever."""
    has_attachments: bool = False
    padding: bytes = b" "
    """What fills a text field after its text."""

    @property
    def is_files(self) -> bool:
        return isinstance(self.wire, FileSpec)

    @property
    def batches(self) -> BatchSpec:
        """For code that only a feed of batches reaches."""
        if not isinstance(self.wire, BatchSpec):
            raise TypeError(f"{self.name} does not come in batches")
        return self.wire

    @property
    def files(self) -> FileSpec:
        """For code that only a feed of files reaches."""
        if not isinstance(self.wire, FileSpec):
            raise TypeError(f"{self.name} does not come in files")
        return self.wire

    @property
    def login(self) -> LoginSpec:
        """For code that only a feed over TCP reaches."""
        if self.batches.login is None:
            raise TypeError(f"{self.name} has no login")
        return self.batches.login

    @property
    def names_its_codes(self) -> bool:
        """Whether a source's `codes` setting must say which number each message has."""
        return isinstance(self.wire, BatchSpec) and self.wire.codes == "unpublished"

    @property
    def is_rows(self) -> bool:
        return self.is_files and self.files.content == "rows"

    @property
    def has_lettered_codes(self) -> bool:
        return self.is_rows if self.is_files else self.batches.codes == "letters"

    @property
    def streams(self) -> tuple[str, ...]:
        return () if self.is_files else self.batches.streams

    def versions(self, label: str) -> list[Layout]:
        """Every layout of one code, shortest first."""
        return sorted((self.messages[label], *self.other_versions.get(label, ())), key=lambda each: each.size)

    def current_versions(self, label: str) -> list[Layout]:
        """The specified layout and those that came after it, which are longer."""
        return [layout for layout in self.versions(label) if layout.size >= self.messages[label].size]

    def topic(self, message: str) -> str | None:
        """The feed's topic of that last name, such as `auction`, if it has one."""
        topics = (layout.topic for layout in self.messages.values())
        return next((topic for topic in topics if topic.endswith(f".{message}")), None)
