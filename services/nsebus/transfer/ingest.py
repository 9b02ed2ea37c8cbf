"""Publishes captures and files to a raw topic, as a receiver would have."""

from collections.abc import Iterable

from confluent_kafka import KafkaError, Message

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import Feed
from nsebus.bus.checkpoints import read_checkpoints
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import HEADER, Raw
from nsebus.codec.spans import Span
from nsebus.core.provision import ensure_raw_topic, provision
from nsebus.core.writing import serving_callbacks
from nsebus.decoder.state import SourceState

_DELIVERY_SECONDS = 60


def ingest(bus: Bus, source: str, feed: Feed, raws: Iterable[Raw]) -> range:
    """Gives the stretch of the raw topic that holds them."""
    written = publish(bus, source, feed, raws)
    return range(written[0][0], written[-1][1] + 1) if written else range(0)


def publish(bus: Bus, source: str, feed: Feed, raws: Iterable[Raw]) -> list[Span]:
    """Gives their offsets, between which a receiver may have written."""
    provision(bus)
    ensure_raw_topic(bus, source, feed)
    state = SourceState.of(read_checkpoints(bus, [source], [0])[source].get(0))
    if state.feed not in (None, feed):
        raise SetupError(f"source {source} carries {state.feed}, not {feed}; name another with --source")
    producer = bus.producer(
        {
            "message.timeout.ms": _DELIVERY_SECONDS * 1000,
            "queue.buffering.max.kbytes": 32 << 10,
            "enable.gapless.guarantee": True,
        }
    )
    written: list[Span] = []
    topic = bus.raw_topic(source)

    def delivered(error: KafkaError | None, message: Message) -> None:
        if error:
            bus.check_writable(topic)  # librdkafka reports a refusal only as a purged queue
            raise UnavailableError(
                f"Kafka did not take a record ({error.str()}); ingest again, which repeats nothing"
            )
        offset = message.offset() or 0
        first = written.pop()[0] if written and written[-1][1] == offset - 1 else offset
        written.append((first, offset))

    for receipt, data, _ in raws:
        while True:
            try:
                producer.produce(
                    topic, data, partition=0, headers=[(HEADER, receipt.pack())], on_delivery=delivered
                )
                break
            except BufferError:
                with serving_callbacks():
                    producer.poll(0.05)
    with serving_callbacks():
        producer.flush()
    return written
