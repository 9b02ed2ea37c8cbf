"""Publishes captures and files to a raw topic, as a receiver would have."""

from collections.abc import Iterable

from confluent_kafka import KafkaError, Message

from nsebus.base.errors import DataError, SetupError, UnavailableError
from nsebus.base.settings import Feed
from nsebus.bus.checkpoints import CheckpointReader
from nsebus.bus.cluster import Bus
from nsebus.bus.provision import ensure_raw_topic, provision
from nsebus.bus.raw import HEADER, Raw
from nsebus.decoder.state import SourceState

_DELIVERY_SECONDS = 60


def ingest(bus: Bus, source: str, feed: Feed, raws: Iterable[Raw]) -> range:
    """Gives the stretch of the raw topic that holds them."""
    provision(bus)
    ensure_raw_topic(bus, source, feed)
    state = _decoder_state(bus, source)
    if state.feed not in (None, feed):
        raise SetupError(f"source {source} carries {state.feed}, not {feed}; name another with --source")
    producer = bus.producer(
        {
            "message.timeout.ms": _DELIVERY_SECONDS * 1000,
            "queue.buffering.max.kbytes": 32 << 10,
            "enable.gapless.guarantee": True,
        }
    )
    written, topic = range(0), bus.raw_topic(source)

    def delivered(error: KafkaError | None, message: Message) -> None:
        nonlocal written
        if error:
            raise UnavailableError(
                f"Kafka did not take a record ({error.str()}); ingest again, which repeats nothing"
            )
        offset = message.offset() or 0
        written = range(written.start if written else offset, offset + 1)

    for receipt, data, _ in raws:
        try:
            state.refuse_if_dropped(receipt.trade_date)
        except DataError as error:
            raise SetupError(str(error)) from None
        while True:
            try:
                producer.produce(
                    topic, data, partition=0, headers=[(HEADER, receipt.pack())], on_delivery=delivered
                )
                break
            except BufferError:
                producer.poll(0.05)
    producer.flush()
    return written


def _decoder_state(bus: Bus, source: str) -> SourceState:
    saved = CheckpointReader(bus, [0]).read().get(source)
    return SourceState.load(saved[0].state) if saved else SourceState()
