"""Reads the raw topics for one assignment of shards, from where their checkpoints say."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import structlog
from confluent_kafka import KafkaError, Message, TopicPartition

from nsebus.base.clock import trade_date_at
from nsebus.base.errors import DataError, Reason, SetupError
from nsebus.base.waiting import Deadline
from nsebus.bus.catalogue import CHECKPOINTS
from nsebus.bus.checkpoints import Checkpoint, Position, read_checkpoints
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Action, Raw, Receipt, raw_of
from nsebus.bus.reading import kept_ranges
from nsebus.bus.rights import check_refusal
from nsebus.bus.strays import pass_over_message
from nsebus.core.first_writes import Output
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.indexing import DecoderIndex
from nsebus.decoder.lost_checkpoints import checkpoint_after, last_published
from nsebus.decoder.markers import apply_marker
from nsebus.decoder.resuming import NEVER_DECODED, RawTopic, Resumption, resume
from nsebus.decoder.stored import RawHistory, StoredDays
from nsebus.decoder.task import LastPublished, SourceTask
from nsebus.feeds.catalogue import FEEDS
from nsebus.runtime import metrics

log = structlog.get_logger(__name__)

FETCH_RECORDS = 200
_OPTIONS = {"queued.max.messages.kbytes": 1536}
"""A live source's record waits behind all that has been fetched of another's backlog."""
_SMALL_FILE_CHUNKS = 2
_RETRY_SECONDS = 5
_TURN_SECONDS = 0.05
"""How long a repair or a large file is worked on before the other sources have their turn."""


class Skipping(NamedTuple):
    """What a person has allowed a decoder to pass over."""

    expired: bool = False
    newer: bool = False


class RawConsumer:
    """A task for each source, fed by one Kafka consumer. A source that cannot go on holds up no other."""

    def __init__(
        self, bus: Bus, shards: Sequence[int], skipping: Skipping, keep_alive: Callable[[], object]
    ) -> None:
        self.tasks: dict[str, SourceTask] = {}
        self._bus, self._shards, self._skipping, self._keep_alive = bus, shards, skipping, keep_alive
        self._outputs: dict[str, list[Output]] = {}
        self._days: dict[str, StoredDays] = {}
        self._reading: dict[str | None, str] = {}
        """The source of each topic that is being read."""
        self._retry: dict[str, Deadline] = {}
        self._long_jobs: dict[str, Iterator[None]] = {}
        """Markers and large files that are being worked on. Their sources are not read meanwhile."""
        self.index = DecoderIndex(bus, shards)
        self._consumer = bus.consumer(_OPTIONS)

    def follow(self, topic_ids: Mapping[str, str]) -> bool:
        """Takes up new sources, and tries waiting ones again. Call it with nothing uncommitted."""
        due = [source for source in topic_ids if self.is_due(source)]
        if not due:
            return False
        saved = read_checkpoints(self._bus, topic_ids, self._shards)
        empty = [shard for shard in self._shards if not any(own.get(shard) for own in saved.values())]
        kept = kept_ranges(self._bus, [(self._bus.raw_topic(source), 0) for source in due])
        for source in due:
            name, own = self._bus.raw_topic(source), saved[source]
            topic = RawTopic(name, topic_ids[source], kept[name, 0])
            found = {shard: own.get(shard) or NEVER_DECODED for shard in self._shards}
            lost = [n for n in self._shards if not own.get(n) and (n in empty or n in own)]
            unsure = [n for n in self._shards if n in lost or not found[n].state]
            last = last_published(self._bus, source, topic, unsure, self._keep_alive) if unsure else {}
            if last.keys() & lost:
                found |= _recovered(source, topic, lost, last)
            read_all = partial(self._every_checkpoint, source, found)
            self._start(source, resume(topic, found, read_all, skip_expired=self._skipping.expired))
            self.tasks[source].last_published = last
        return True

    def is_due(self, source: str) -> bool:
        return source not in self.tasks or (source in self._retry and self._retry[source].passed)

    def pending(self) -> int:
        return sum(map(len, self._outputs.values()))

    @property
    def has_long_jobs(self) -> bool:
        return bool(self._long_jobs)

    @property
    def busy_sources(self) -> int:
        return sum(map(bool, self._outputs.values()))

    def fetch(self, seconds: float) -> list[Message]:
        """Waits only for the first record."""
        first = self._consumer.poll(seconds)
        return [] if first is None else [first, *self._consumer.consume(FETCH_RECORDS - 1, 0)]

    def decode(self, messages: Iterable[Message]) -> Iterator[None]:
        """Pauses wherever a transaction may end."""
        for message in messages:
            if source := self._reading.get(message.topic()):
                try:
                    yield from self._decode(source, message)
                except SetupError as error:
                    self._wait(source, str(error))
                yield
        for source, steps in list(self._long_jobs.items()):
            try:
                yield from self._give_turn(source, steps)
            except SetupError as error:
                self._wait(source, str(error))
            yield

    def take_outputs(self) -> list[Output]:
        """Checkpoints and records, for a transaction that begins after the last one has committed."""
        topic = self._bus.topic(CHECKPOINTS.name)
        outputs = self.index.take(self.tasks)
        for source, task in self.tasks.items():
            for key, state in self._days[source].take_unwritten():
                value = Checkpoint(Position(), state).pack()
                outputs += [(topic, value, key, shard) for shard in task.shards_not_ahead()]
            checkpoints = task.take_checkpoints()
            values = {each: each.pack() for each in set(checkpoints.values())}
            outputs += [(topic, values[each], source, shard) for shard, each in checkpoints.items()]
        for records in self._outputs.values():
            outputs += records
            records.clear()
        return outputs

    def report_lag(self) -> None:
        for source, task in self.tasks.items():
            at = TopicPartition(self._bus.raw_topic(source), 0)
            _, end = self._consumer.get_watermark_offsets(at, cached=True)
            metrics.DECODER_LAG.labels(source).set(max(0, end - task.position.offset))
            metrics.SOURCE_WAITING.labels(source).set(task.waiting is not None)

    def close(self) -> None:
        self._consumer.close()

    def _decode(self, source: str, message: Message) -> Iterable[None]:
        task, offset = self.tasks[source], message.offset() or 0
        if error := message.error():
            check_refusal(error, "Read", str(message.topic()))
            if error.code() == KafkaError._AUTO_OFFSET_RESET:
                self._pause(source, 0)  # `follow` finds out why
            else:
                log.warning("cannot read", topic=message.topic(), error=error.str())
            return ()
        try:
            raw = raw_of(message)
        except DataError as fault:
            self.index.before(source, task, None)
            _reject(task, message, fault)
        except SetupError as newer:
            if self._skipping.newer:
                task.skip_to(offset + 1)
            if offset >= task.start.skipped_to:
                raise SetupError(
                    f"at offset {offset} of {message.topic()}, {newer}; if no newer release wrote it, "
                    "nsebus decode --skip-newer makes it a dead letter"
                ) from None
            self.index.before(source, task, None)
            _reject(task, message, DataError(Reason.BAD_FRAME, str(newer)))
        else:
            self.index.before(source, task, raw)
            chunk = raw.receipt.chunk
            is_marker = raw.receipt.action not in (None, Action.COPY, Action.RESTORE)
            if not (is_marker or (chunk and chunk.position + 1 == chunk.total > _SMALL_FILE_CHUNKS)):
                return task.decode(raw)
            self._stop_reading(source)
            self._long_jobs[source] = self._act_on(source, task, raw) if is_marker else iter(task.decode(raw))
        return ()

    def _act_on(self, source: str, task: SourceTask, marker: Raw) -> Iterator[None]:
        yield from task.in_slices(
            marker.offset, apply_marker(task.decoder, marker, RawHistory(self._bus, source))
        )
        self.index.after_marker(source, task, marker)

    def _give_turn(self, source: str, steps: Iterator[None]) -> Iterator[None]:
        turn = Deadline(_TURN_SECONDS)
        for _ in steps:
            yield
            if turn.passed:
                return
        del self._long_jobs[source]
        self._read(source)

    def _start(self, source: str, found: Resumption) -> None:
        bus, start, former = self._bus, found.start, self.tasks.get(source)
        for note in found.notes:
            log.warning(note)
        days = self._days[source] = StoredDays(bus, source, found.shard)
        decoder = SourceDecoder(
            bus.settings, source, bus.schemas, RawHistory(bus, source).recall, found.state, days
        )
        decoder.raw_offset_base = start.raw_offset_base
        task = self.tasks[source] = SourceTask(decoder, start, found.saved)
        self._outputs[source] = decoder.outlet.outputs  # type: ignore[assignment]
        self._retry.pop(source, None)
        if found.is_blocked:
            task.waiting = former.waiting if former else None
            self._wait(source, start.waiting or "")
        else:
            self._read(source)

    def _read(self, source: str) -> None:
        topic = self._bus.raw_topic(source)
        self._reading[topic] = source
        self._consumer.incremental_assign([TopicPartition(topic, 0, self.tasks[source].position.offset)])

    def _stop_reading(self, source: str) -> None:
        topic = self._bus.raw_topic(source)
        if self._reading.pop(topic, None):
            self._consumer.incremental_unassign([TopicPartition(topic, 0)])

    def _pause(self, source: str, seconds: float) -> None:
        self._stop_reading(source)
        self._long_jobs.pop(source, None)
        self._retry[source] = Deadline(seconds)

    def _wait(self, source: str, reason: str) -> None:
        if self.tasks[source].waiting != reason:
            log.error("a source waits", source=source, why=reason)
        self.tasks[source].waiting = reason
        self._pause(source, _RETRY_SECONDS)

    def _every_checkpoint(self, source: str, own: Mapping[int, Checkpoint]) -> list[Checkpoint]:
        return [each for each in {**read_checkpoints(self._bus, [source])[source], **own}.values() if each]


def _recovered(
    source: str, topic: RawTopic, shards: Sequence[int], last: Mapping[int, LastPublished]
) -> dict[int, Checkpoint]:
    found = {shard: checkpoint_after(last.get(shard), topic) for shard in shards}
    offsets = {shard: each.position.offset for shard, each in found.items()}
    log.warning("checkpoints are lost; going on after what was published", source=source, at=offsets)
    return found


def _reject(task: SourceTask, message: Message, fault: DataError) -> None:
    pass_over_message(message, fault)
    published = max(0, message.timestamp()[1]) * 1000
    receipt = Receipt(FEEDS[0], trade_date_at(published), published, "")
    task.reject(Raw(receipt, message.value() or b"", message.offset() or 0), fault)
