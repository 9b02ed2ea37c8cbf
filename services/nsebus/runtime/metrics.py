"""Every metric, with its meaning."""

from prometheus_client import Counter, Gauge, Histogram

_DELAY_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)

RELEASE = Gauge(
    "nsebus_release_info", "1, labelled with the release that a service runs", ["service", "release"]
)
HEALTHY = Gauge("nsebus_healthy", "1 while the service makes progress", ["service"])
STRAY_RECORDS = Counter("nsebus_stray_records_total", "Records that nsebus did not write", ["topic"])
STUCK_PARTITIONS = Gauge(
    "nsebus_stuck_partition_seconds",
    "The age of the open transaction that holds a partition's last stable offset, once it counts as stuck",
    ["topic", "partition"],
)

RECEIVED = Counter("nsebus_received_total", "Batches, datagrams and files taken from NSE", ["source"])
RECEIVED_BYTES = Counter("nsebus_received_bytes_total", "Bytes taken from NSE", ["source"])
CONNECTED = Gauge("nsebus_connected", "1 while the receiver is connected", ["source"])
CONNECTIONS = Counter("nsebus_connections_total", "Attempts to connect, by outcome", ["source", "outcome"])
SILENT = Gauge("nsebus_silent", "1 while the source is silent within its hours", ["source"])
RESENDS = Counter("nsebus_resend_requests_total", "Requests to send again, by reply", ["source", "reply"])
KERNEL_DROPS = Counter("nsebus_kernel_drops_total", "Datagrams that the kernel dropped", ["source"])
ATTACHMENTS = Counter("nsebus_attachments_total", "Attachments, by outcome", ["source", "outcome"])
SPOOL_BYTES = Gauge("nsebus_spool_bytes", "Spooled bytes that Kafka has not acknowledged", ["source"])
SPOOL_ACKS = Counter("nsebus_spool_acks_total", "Times that Kafka acknowledged more of the spool", ["source"])
SPOOL_FULL = Gauge("nsebus_spool_full", "1 while the spool's disk refuses writes", ["source"])
SPOOL_DROPS = Counter("nsebus_spool_drops_total", "Frames that a full spool could not take", ["source"])

MESSAGES = Counter("nsebus_messages_total", "Messages decoded and committed", ["source", "code"])
SET_ASIDE = Counter(
    "nsebus_set_aside_total", "Repeat, control and test messages, and skipped files", ["source", "kind"]
)
CHECKSUM_WARNINGS = Counter(
    "nsebus_checksum_warnings_total", "Messages decoded despite a wrong checksum", ["source"]
)
GAPS = Counter("nsebus_gaps_total", "Gaps opened", ["source"])
MISSING = Gauge("nsebus_missing_messages", "Numbers still missing on the latest trade date", ["source"])
DEAD_LETTERS = Counter("nsebus_dead_letters_total", "Dead letters", ["source", "reason"])
SHARDS = Gauge("nsebus_decoder_shards", "Shards that this decoder owns")
DECODER_LAG = Gauge("nsebus_decoder_lag_records", "Raw records not yet decoded", ["source"])
SOURCE_WAITING = Gauge("nsebus_source_waiting", "1 while the decoder cannot go on with a source", ["source"])
TRANSACTIONS = Counter("nsebus_transactions_total", "Decoder transactions, by outcome", ["outcome"])
PUBLISH_DELAY = Histogram(
    "nsebus_publish_delay_seconds",
    "From the receipt of a transaction's oldest raw record to its commit",
    ["source"],
    buckets=_DELAY_BUCKETS,
)

PROCESSED = Counter("nsebus_processed_total", "Decoded records read by the processor", ["topic"])
DERIVED = Counter("nsebus_derived_total", "Derived records committed", ["topic"])
PROCESSOR_LAG = Gauge("nsebus_processor_lag_records", "Decoded records not yet processed")

ARCHIVE_FAILING = Gauge("nsebus_archive_failing", "1 if the archive's last run had a problem", ["prefix"])
ARCHIVE_SUCCEEDED = Gauge(
    "nsebus_archive_success_timestamp_seconds", "When the archive last ran with no problem", ["prefix"]
)

REGISTRY_REQUESTS = Counter("nsebus_registry_requests_total", "Schema requests, by status", ["status"])

GATEWAY_REQUESTS = Counter("nsebus_gateway_requests_total", "HTTP requests, by status", ["status"])
GATEWAY_SOCKETS = Gauge("nsebus_gateway_sockets", "Open WebSockets")
GATEWAY_SLOW_SOCKETS = Counter("nsebus_gateway_slow_sockets_total", "Sockets closed for being too slow")
GATEWAY_FRAMES = Counter("nsebus_gateway_frames_total", "Frames sent to sockets", ["topic"])
GATEWAY_READ = Counter("nsebus_gateway_read_total", "Records that the gateway read from Kafka", ["topic"])
GATEWAY_HELD = Gauge("nsebus_gateway_held_records", "Records in the gateway's memory", ["topic"])
GATEWAY_STALE = Gauge("nsebus_gateway_stale", "1 while the gateway is not level with a topic", ["topic"])
