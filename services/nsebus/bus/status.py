"""The topics on which receivers say how they are, and where attachments went."""

from nsebus.bus.topic import Topic
from nsebus.codec.schema import SOURCE, TIME, TRADE_DATE, column, record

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
        ),
    ),
    compacted=True,
)

TOPICS = (STATUS,)
