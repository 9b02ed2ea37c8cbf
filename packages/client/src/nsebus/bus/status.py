"""The topics on which receivers say how they are, and publish attachments."""

from nsebus.avro.schema import SOURCE, TIME, TRADE_DATE, TS_RECV, column, record
from nsebus.bus.topic import Topic

STATUS = Topic(
    "status",
    "source, receiver",
    record(
        "status",
        "A receiver's state, sent on a change and every few seconds",
        (
            SOURCE,
            TRADE_DATE,
            column("receiver", "string", "Which receiver speaks"),
            column("ts_status", TIME, "When it said this"),
            column("connected", "boolean", "Whether it is connected, or has joined its groups"),
            column("address", "string", "What it is connected to", nullable=True),
            column("problem", "string", "Why it is not connected, or what else is wrong", nullable=True),
            column("silent", "boolean", "Whether the source is silent within its hours"),
            column("last_heartbeat", TIME, "When the latest heartbeat came", nullable=True),
            column("last_data", TIME, "When the latest data came", nullable=True),
            column("end_of_feed", "boolean", "Whether the trade date's end of feed has come"),
            column("spool_bytes", "long", "Spooled bytes that Kafka has not acknowledged"),
            column("release", "string", "The release of nsebus that it runs; null for 0.1.0", nullable=True),
        ),
    ),
    compacted=True,
)
ATTACHMENT = Topic(
    "attachment",
    "symbol",
    record(
        "attachment",
        "What became of a Corporate v2 announcement's attachment",
        (
            SOURCE,
            TRADE_DATE,
            column("sequence", "long", "The announcement's number"),
            TS_RECV,
            column("symbol", "string", "NSE's symbol", nullable=True),
            column("attachment", "string", "The file's name, as the announcement gives it"),
            column("receiver", "string", "The receiver on whose disk it is"),
            column("state", "string", "FETCHED; MISSING if it never came; REFUSED for its name or size"),
            column("path", "string", "Where the receiver put its own copy", nullable=True),
            column("size", "long", "Its length in bytes", nullable=True),
            column("sha256", "string", "Its digest, in hexadecimal", nullable=True),
            column("chunk_offset", "long", "Where its bytes start, for the client to find", nullable=True),
        ),
    ),
)
ATTACHMENT_CHUNKS = Topic(
    "internal.attachments",
    "a file's digest, and a chunk's position",
    days=lambda retention: retention.raw_days,
)

TOPICS = (STATUS, ATTACHMENT, ATTACHMENT_CHUNKS)
