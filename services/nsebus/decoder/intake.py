"""Reads the raw topics for one claim of shards, from where their checkpoints say."""

from collections.abc import Iterable, Sequence
from functools import partial

import structlog
from confluent_kafka import KafkaError, Message, TopicPartition

from nsebus.base import metrics
from nsebus.base.clock import trade_date_at
from nsebus.base.errors import DataError, SetupError
from nsebus.bus.checkpoints import Checkpoint, CheckpointReader, Position
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Raw, Receipt, raw_of
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.decoder.core import Core
from nsebus.decoder.lane import Lane
from nsebus.decoder.outlet import Output
from nsebus.decoder.state import SourceState

log = structlog.get_logger(__name__)

FETCH_RECORDS = 200
_NEVER_DECODED = Checkpoint(Position(), SourceState().dump())
_WAY_OUT = "nsebus decode --skip-expired goes on from what is left"


class Intake:
    def __init__(self, bus: Bus, shards: Sequence[int], *, skip_expired: bool) -> None:
        self.lanes: dict[str, Lane] = {}
        self.outputs: list[list[Output]] = []
        self._bus, self._shards, self._skip_expired = bus, shards, skip_expired
        self._by_topic: dict[str | None, Lane] = {}
        self._saved = CheckpointReader(bus, shards).read()
        self._consumer = bus.consumer()

    def follow(self, source: str) -> None:
        topic = self._bus.raw_topic(source)
        lane = self.lanes[source] = self._by_topic[topic] = self._resume(source, topic)
        self.outputs.append(lane.core.outlet.outputs)
        self._consumer.incremental_assign([TopicPartition(topic, 0, lane.position.offset)])

    def pending(self) -> int:
        return sum(map(len, self.outputs))

    def fetch(self, seconds: float) -> list[Message]:
        """Waits only for the first record."""
        first = self._consumer.poll(seconds)
        return [] if first is None else [first, *self._consumer.consume(FETCH_RECORDS - 1, 0)]

    def decode(self, message: Message) -> Iterable[None]:
        if error := message.error():
            if error.code() == KafkaError._AUTO_OFFSET_RESET:
                raise SetupError(f"{message.topic()} no longer holds the next record to decode; {_WAY_OUT}")
            log.warning("cannot read", topic=message.topic(), error=error.str())
            return ()
        lane = self._by_topic[message.topic()]
        try:
            raw = raw_of(message)
        except DataError as fault:
            published = max(0, message.timestamp()[1]) * 1000
            receipt = Receipt("fo", trade_date_at(published), published, "")
            lane.reject(Raw(receipt, message.value() or b"", message.offset() or 0), fault)
            return ()
        return lane.decode(raw)

    def report_lag(self) -> None:
        for source, lane in self.lanes.items():
            at = TopicPartition(self._bus.raw_topic(source), 0)
            _, end = self._consumer.get_watermark_offsets(at, cached=True)
            metrics.DECODER_LAG.labels(source).set(max(0, end - lane.position.offset))

    def close(self) -> None:
        self._consumer.close()

    def _resume(self, source: str, topic: str) -> Lane:
        saved = {shard: self._saved.get(source, {}).get(shard, _NEVER_DECODED) for shard in self._shards}
        positions = {shard: checkpoint.position for shard, checkpoint in saved.items()}
        earliest = min(saved.values())
        state, kept = SourceState.load(earliest.state), kept_ranges(self._bus, [(topic, 0)])[topic, 0]
        if earliest.position.offset > kept.stop:
            raise SetupError(
                f"{topic} ends at offset {kept.stop}, before what was decoded, so it was made anew; "
                "give the source another name, or use a new prefix"
            )
        if earliest.position.offset < kept.start:
            lost = f"offsets {earliest.position.offset} to {kept.start - 1} of {topic} expired undecoded"
            if not self._skip_expired:
                raise SetupError(f"{lost}; {_WAY_OUT}")
            log.warning(lost)
            positions = {shard: max(position, Position(kept.start)) for shard, position in positions.items()}
        if self._skip_expired:
            state.forget_before(kept.start)
        recall = partial(self._recall, topic)
        return Lane(Core(self._bus.settings, source, self._bus.schemas, recall, state), positions)

    def _recall(self, topic: str, offsets: Sequence[int]) -> list[bytes]:
        wanted, span = set(offsets), range(min(offsets), max(offsets) + 1)
        if span.start < kept_ranges(self._bus, [(topic, 0)])[topic, 0].start:
            raise SetupError(
                f"the file at offset {span.start} of {topic} is needed, and has expired; {_WAY_OUT}"
            )
        found = {
            m.offset(): m.value() for m in read_ranges(self._bus, {(topic, 0): span}) if m.offset() in wanted
        }
        return [found[offset] or b"" for offset in offsets]
