"""The topics on which the decoder says what it could not publish, what was put right, and the time."""

from nsebus.avro.schema import RAW_OFFSET, SOURCE, TIME, TRADE_DATE, TS_RECV, array, column, nested, record
from nsebus.base.errors import Reason
from nsebus.bus.topic import Topic

GAP = Topic(
    "gap",
    "source",
    record(
        "gap",
        "Numbers that went missing, or that came after all",
        (
            SOURCE,
            TRADE_DATE,
            TS_RECV,
            RAW_OFFSET,
            column("stream", "string", "fo; announcements, results or shareholding; mkt, ind, ca1 or ca2"),
            column("run", "long", "How many times the stream's numbering had restarted that day"),
            column("first", "long", "The first number"),
            column("last", "long", "The last number, inclusive"),
            column("state", "string", "OPEN, or FILLED for all or part of an earlier OPEN"),
        ),
    ),
)
DEAD_LETTER = Topic(
    "dead-letter",
    "source",
    record(
        "dead-letter",
        "Bytes that could not be decoded",
        (
            SOURCE,
            TRADE_DATE,
            TS_RECV,
            RAW_OFFSET,
            column("reason", "string", ", ".join(Reason)),
            column("explanation", "string", "What is wrong, and the setting that helps if there is one"),
            column("stream", "string", "The stream that numbers it, where that is known", nullable=True),
            column("sequence", "long", "Its number, where that is known", nullable=True),
            column("file", "string", "The file that it is in", nullable=True),
            column("line", "long", "Its line in a text file, from 1", nullable=True),
            column("data", "bytes", "The bytes, up to 64 KiB; the raw record has them all"),
            column(
                "first_raw_offset",
                "long",
                "If `nsebus repair` published it: the raw record that holds the bytes",
                nullable=True,
            ),
        ),
    ),
    days=lambda retention: retention.dead_letter_days,
)
RETRACTIONS = Topic(
    "retractions",
    "source",
    record(
        "retraction",
        "A source's trade date, as loaded so far, is withdrawn",
        (
            SOURCE,
            TRADE_DATE,
            column("ts_recv", TIME, "When it was asked for"),
            column("raw_offset", "long", "The date's records up to this `raw_offset` are withdrawn"),
            column("republished", "boolean", "Whether the same raw records are being decoded afresh"),
        ),
    ),
    shared_schema="retraction",
)
_OFFSETS = nested(
    "Offsets",
    (
        column("first", "long", "An offset of the dead-letter topic"),
        column("last", "long", "The last of the span, inclusive"),
    ),
)
REPAIRS = Topic(
    "repairs",
    "source",
    record(
        "repair",
        "A source's trade date was repaired, and its derived records are rebuilt",
        (
            SOURCE,
            TRADE_DATE,
            column("ts_recv", TIME, "When it was asked for"),
            column("raw_offset", "long", "The `raw_offset` of the records that it published"),
            column("recovered", array(_OFFSETS), "The dead letters that it has dealt with"),
        ),
    ),
    shared_schema="repair",
)
HEARTBEATS = Topic(
    "heartbeat",
    "source",
    record(
        "heartbeat",
        "A heartbeat that a receiver got from a market's feed",
        (SOURCE, TRADE_DATE, TS_RECV, RAW_OFFSET),
    ),
    days=lambda retention: retention.decoded_days,
)
DAY_INDEX = Topic(
    "internal.days",
    "source, trade date, writer",
    partitioned=True,
    compacted=True,
    options=(("segment.ms", "600000"), ("min.cleanable.dirty.ratio", "0.1")),
)
