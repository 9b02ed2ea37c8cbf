"""A source: one feed, and the way that it arrives."""

import re
from datetime import date, time
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeInt, PositiveInt, model_validator

from nsebus.base.date_formats import checked_date_format
from nsebus.base.settings.messages import MessageChange, MessageType, message_types
from nsebus.base.settings.section import Address, Hours, Seconds, Section, Timeout, WithPassword
from nsebus.feeds.catalogue import FEEDS as FEEDS
from nsebus.feeds.catalogue import SPECS
from nsebus.feeds.catalogue import Feed as Feed
from nsebus.feeds.snapshot import INTERVAL_BY_FOLDER
from nsebus.feeds.spec import FeedSpec
from nsebus.feeds.spec import Transport as Transport

V2Message = Literal[
    "announcement",
    "result",
    "segment",
    "declaration",
    "summary",
    "promoter",
    "public",
    "non-public",
    "promoter-unclaimed",
    "concert",
    "public-unclaimed",
    "end-of-feed",
    "heartbeat",
]

_ROOT_DELAYS = {"CM30": 900}


def _checked_index_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][ -{]{0,63}", name):
        raise ValueError(f"{name!r} is no name for an index; use up to 64 ASCII characters, without |")
    return name.strip()


class Server(Section):
    """How to reach NSE."""

    addresses: tuple[Address, ...] = ()
    """`host:port` of each server, tried in turn, or of each multicast group, all joined at once."""
    user: str | None = None
    """The user id that NSE issued."""
    key_file: Path | None = None
    """SFTP: the private key."""
    known_hosts: Path = Path("~/.ssh/known_hosts")
    """SFTP: the servers' host keys, in OpenSSH's format."""
    root: str | None = None
    """SFTP: the remote folder. Snapshot's default is `/CM01`; the others' is the login folder."""
    poll_seconds: Seconds = 2
    """How often to look for new files."""
    settle_seconds: Seconds = 5
    """How long a file that is not gzipped must stay unchanged before it counts as whole."""
    unfinished_seconds: Seconds = 60
    """How long a file that stops in mid-record is waited for, before it is taken as it is."""
    retry_seconds: Seconds = 15
    """The longest wait between attempts to connect."""
    timeout_seconds: Timeout = 10
    """How long a server may take to accept a connection, or to answer a request."""


class Attachments(Server):
    """Where Corporate v2 announcements' attachments come from and go to."""

    folder: Path | None = None
    """Where to keep a copy of each for good. Unset, copies stay under `NSEBUS_HOME` for three days."""
    wait_seconds: Seconds = 3600
    """How long to wait for one that is not on the server yet."""


class Source(Server, WithPassword):
    feed: Feed
    """The product. The default is the source's name."""
    transport: Transport | None = None
    """The default is what the product's specification says."""
    folder: Path | None = None
    """The folder to watch, with `transport = "folder"`."""
    backfill_from: date | None = None
    """File products: also fetch the days from this one on."""
    interface: str | None = None
    """Multicast: the name or address of the interface to join on."""
    senders: tuple[str, ...] = ()
    """Multicast: join for these senders' addresses only."""
    receive_buffer_bytes: PositiveInt = Field(default=32 << 20, le=1 << 30)
    """Multicast: the socket buffer to ask the kernel for."""
    silence_seconds: Seconds | None = None
    """How long a silence is a fault. The default is 10 for FO, 120 for Corporate, or three file intervals."""
    attachments: Attachments | None = None
    """Corporate v2: the SFTP server that holds attachments."""

    hours: Hours | None = None
    """The default is the calendar's for a market, and the heartbeat hours for Corporate."""
    extended_hours: Hours = Hours(open=time(9), close=time(23, 55))
    """FO: the hours of contracts in the extended market."""
    file_interval_seconds: PositiveInt | None = Field(default=None, le=86_400)
    """File products: the time between files. The default is what a folder such as `CM05` implies, or 60."""

    checksum: Literal["reject", "warn"] = "reject"
    """`warn` counts a wrong checksum and decodes the message anyway."""
    decode_longer: bool = False
    """Decode the known start of a message that is longer than its layout."""
    time_offset_seconds: int = Field(default=0, ge=-86_400, le=86_400)
    """Added to every time that is sent as a count of seconds."""
    keep_test_symbols: bool = False
    """Publish the securities and indices whose names end in `NSETEST`."""
    keep_pan: bool = False
    """Publish shareholders' PANs unmasked."""
    segment_stream: Literal["results", "announcements"] = "results"
    """Corporate: the stream whose numbers segments share."""
    codes: dict[V2Message, int] = Field(default_factory=dict)
    """Corporate v2: each message's code number, as `nsebus inspect --summary` helps to find."""
    messages: dict[str, MessageChange] = Field(default_factory=dict)
    date_formats: tuple[Annotated[str, AfterValidator(checked_date_format)], ...] = Field(
        default=(), max_length=4
    )
    """Up to four formats, such as `%d/%m/%Y`, that are tried before the built-in ones."""
    index_names: dict[NonNegativeInt, Annotated[str, AfterValidator(_checked_index_name)]] = Field(
        default_factory=dict
    )
    """Snapshot: names for index tokens, such as `{ 93 = "NIFTY NEW" }`. They win over the built-in list."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        allowed = self.spec.transports
        if self.transport and self.transport not in allowed:
            raise ValueError(f"{self.feed} does not come by {self.transport}; use {' or '.join(allowed)}")
        if self.attachments and not self.spec.has_attachments:
            raise ValueError(f"{self.feed} has no attachments; remove that table")
        if len(set(self.codes.values())) < len(self.codes):
            raise ValueError("two messages in codes have one number; give each its own")
        if self.index_names and not self.spec.topic("index"):
            raise ValueError(f"{self.feed} has no indices; remove index_names")
        message_types(self.spec, self.messages, self.codes)
        return self

    @cached_property
    def message_types(self) -> dict[str, MessageType]:
        """By code: the specification's messages, as `messages` changes them."""
        return message_types(self.spec, self.messages, self.codes)

    @property
    def spec(self) -> FeedSpec:
        return SPECS[self.feed]

    @property
    def arrives_by(self) -> Transport:
        if self.transport is None and self.folder and self.spec.is_files:
            return "folder"
        return self.transport or self.spec.transports[0]

    @property
    def has_receiver(self) -> bool:
        return bool(self.folder if self.arrives_by == "folder" else self.addresses)

    @property
    def usual_hours(self) -> Hours:
        return self.hours or Hours(open=self.spec.hours[0], close=self.spec.hours[1])

    @property
    def file_interval(self) -> int:
        """Seconds between files."""
        return self.stated_file_interval or 60

    @property
    def stated_file_interval(self) -> int | None:
        """Seconds between files, if these settings give that."""
        return self.file_interval_seconds or INTERVAL_BY_FOLDER.get(self._product_root)

    @property
    def longest_silence(self) -> float:
        """Seconds without a sign of life that are no fault yet."""
        between_files = 3 * self.file_interval + _ROOT_DELAYS.get(self._product_root, 0)
        return self.silence_seconds or self.spec.silence_seconds or between_files

    @property
    def _product_root(self) -> str:
        return Path(self.root or "").name.upper()

    def password(self, source_name: str) -> str:
        return self.read_password(default_password_variable(source_name))


def default_password_variable(source_name: str) -> str:
    return f"NSEBUS_PASSWORD_{source_name.upper().replace('-', '_')}"
