"""A shard while this processor owns it: loads it, and decides when to publish and when to save."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import replace
from functools import lru_cache
from itertools import chain, islice
from typing import NamedTuple

import structlog
from confluent_kafka import KafkaException

from nsebus.base.clock import now
from nsebus.base.errors import DataError, NsebusError, Reason, SetupError
from nsebus.bus.checkpoints import is_from_newer_release
from nsebus.bus.cluster import Bus
from nsebus.bus.progress import Progress, ShardId, read_progress
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.bus.schema_ids import UnknownSchemaError
from nsebus.bus.strays import pass_over
from nsebus.codec.schema import Schema
from nsebus.processors.producer import ShardProducer
from nsebus.processors.publish_schedule import PublishSchedule
from nsebus.processors.rebuilding.rebuild import CancelledError, Rebuild
from nsebus.processors.rebuilding.runner import KafkaLog, RebuildRunner
from nsebus.processors.resuming import InputChange, examine
from nsebus.processors.shard import Shard
from nsebus.processors.state import Parts, from_records
from nsebus.processors.topology import Topology

log = structlog.get_logger(__name__)

SAVE_SECONDS = 300
SAVE_IDLE_SECONDS = 10
"""So that a processor which is killed after the close needs none of that day's input again."""
SAVE_ROWS = 1_000_000
"""Over all the shards. It bounds what a restart must read again."""
_TURN_FACTOR = 4
"""After a takeover, the next shard's waits for so many times as long as a save takes."""
_LOSSES = {
    InputChange.UNPROCESSED: "is yet to be processed",
    InputChange.UNSAVED: "was processed after the state was last saved",
}


class TaskContext(NamedTuple):
    """What the tasks of one processor share."""

    bus: Bus
    rebuilds: RebuildRunner
    monotonic: Callable[[], float]
    skip_expired: bool = False


class ShardTask:
    """A shard with its producer."""

    def __init__(self, context: TaskContext, id_: ShardId, topic_ids: Mapping[str, str]) -> None:
        bus, self._monotonic = context.bus, context.monotonic
        self._producer = ShardProducer(bus, id_)
        self._said = read_progress(bus, [id_])[id_]
        self._topic_ids = {topic: topic_ids.get(topic, "") for topic in id_.job.all_topics}
        self._topology = Topology(id_.job, id_.number, bus.settings, KnownSchemas(bus))
        self._log, self._rebuilds = KafkaLog(bus, id_), context.rebuilds
        self._rebuilding: Future[Rebuild] | None = None
        saved = load_state(bus, id_, range(*self._said.state))
        self.shard = Shard(self._topology, saved, self._said, now())
        self.shard.on_stray = lambda topic, offset, why: pass_over(*id_.partition(bus, topic), offset, why)
        self._saved_positions: dict[str, int] | None = self.shard.progress([]).positions
        self._save_seconds = 0.25
        self._save_rows = SAVE_ROWS // bus.settings.partitions
        self._schedule, self._moved_at = PublishSchedule(), self._monotonic()
        self._save_at = self._monotonic() + SAVE_SECONDS
        self._check_inputs(context, id_)

    def publish_if_due(self, lag: int) -> bool:
        """True if all that it has applied is published, or will be once `wait` returns."""
        is_due = self._schedule.is_due(self._monotonic(), lag, has_new_rows=self.shard.has_new_rows)
        return is_due and self.publish()

    def publish(self) -> bool:
        if self.shard.catching_up:
            return False
        outputs = self.shard.drain()
        first = list(islice(outputs, 1))
        if first or self.shard.deriver.must_save or self._progress() != self._said:
            self._producer.begin()
            sent = self._producer.send(chain(first, outputs))
            self._moved_at = self._monotonic()
            self._schedule.published(self._moved_at, sent)
            self._commit(with_state=self.shard.deriver.must_save)
        else:
            self._schedule.found_nothing(self._monotonic())
        return True

    def _progress(self, *, committing: bool = False) -> Progress:
        reached = self.shard.progress(self._said.state, committing=committing)
        return replace(reached, topic_ids=self._topic_ids | self._said.topic_ids)

    def _commit(self, *, with_state: bool) -> None:
        self._said = self._progress(committing=True)
        if with_state:
            began = self._monotonic()
            ends = {table: kept.stop for table, kept in self._log.kept(self._topology.outputs).items()}
            self._said.state, self._said.topic_ids = (
                self._producer.save(self.shard.save(ends)),
                self._topic_ids,
            )
            self._saved_positions, self._save_at = self._said.positions, self._monotonic() + SAVE_SECONDS
            self._save_seconds = self._monotonic() - began
        self._producer.commit(self._said)

    def tend_rebuilds(self) -> None:
        """Takes over from one that has run, or starts one that is due. Only after `publish` and `wait`."""
        if self._rebuilding and self._rebuilding.done():
            try:
                rebuild = self._rebuilding.result()
            except CancelledError:
                pass
            except (KafkaException, NsebusError) as error:
                log.warning("a rebuild failed, and starts again", why=str(error))
                self.shard.deriver.rebuilds.cancel()
            else:
                if self._rebuilds.take_turn(_TURN_FACTOR * self._save_seconds):
                    self.shard.deriver.take_over(rebuild)
                    self._rebuilding = None
                    self._schedule.publish_now()
                return
            self._rebuilding = None
        has_room = self._rebuilding is None and self._rebuilds.has_room
        if has_room and (due := self.shard.start_rebuild(self._monotonic())):
            self._rebuilding = self._rebuilds.start(due, self._log)

    def wait(self) -> None:
        """For the commit that `publish` or `save` began. Raises if it failed."""
        self._producer.wait()

    @property
    def needs_saving(self) -> bool:
        at, rows = self._monotonic(), self.shard.unsaved_rows
        is_idle = rows > 0 and at >= self._moved_at + SAVE_IDLE_SECONDS
        return is_idle or at >= self._save_at or rows >= self._save_rows

    def save(self) -> None:
        """Only straight after publishing. It has a transaction of its own, so that no bar waits for it."""
        if self._said.positions != self._saved_positions or self.shard.unsaved_rows:
            self._producer.begin()
            self._commit(with_state=True)
        self._save_at = self._monotonic() + SAVE_SECONDS

    def _check_inputs(self, context: TaskContext, id_: ShardId) -> None:
        partitions = {topic: id_.partition(context.bus, topic) for topic in id_.job.all_topics}
        kept = kept_ranges(context.bus, partitions.values())
        for topic, at in partitions.items():
            saved_at = None if topic in self.shard.new_inputs else self.shard.position(topic)
            finding = examine(topic, saved_at, self._said, self._topic_ids[topic], kept[at])
            place = f"{at[0]} partition {at[1]}"
            if finding in _LOSSES and topic not in id_.job.notices:
                loss = f"{place} no longer holds offset {saved_at}, which {_LOSSES[finding]}"
                if not context.skip_expired:
                    raise SetupError(f"{loss}; to go on from what is left, run nsebus process --skip-expired")
                log.warning(f"{loss}; run nsebus repair for the dates that it had")
            if finding is InputChange.REMADE:
                log.warning(f"{place} was deleted and made again, so it is read from its start")
            if finding:
                is_new, is_loss = (
                    finding is InputChange.REMADE,
                    finding in _LOSSES and topic not in id_.job.notices,
                )
                self.shard.seek(topic, kept[at].start, is_new_topic=is_new, is_loss=is_loss)
                self._saved_positions, self._save_at = None, 0


def load_state(bus: Bus, id_: ShardId, offsets: range) -> Parts:
    """Damaged state is left aside, and the shard makes it again from its inputs."""
    if not offsets:
        return {}
    at = id_.partition(bus, id_.job.state.name)
    kept = kept_ranges(bus, [at])[at]
    messages = read_ranges(bus, {at: range(max(offsets.start, kept.start), min(offsets.stop, kept.stop))})
    try:
        return from_records({(m.key() or b"").decode(errors="replace"): m.value() or b"" for m in messages})
    except DataError as error:
        log.warning(f"{error}, so it is made again from the decoded topics", shard=str(id_))
        return {}


class KnownSchemas(NamedTuple):
    """To which a record with an unknown schema is a stray."""

    bus: Bus

    def id_of(self, topic: str) -> int:
        return self.bus.schemas.id_of(topic)

    def by_id(self, schema_id: int) -> Schema:
        if schema := _look_up(self.bus, schema_id):
            return schema
        raise DataError(Reason.BAD_FRAME, f"schema {schema_id} is unknown")


@lru_cache(maxsize=1024)
def _look_up(bus: Bus, schema_id: int) -> Schema | None:
    try:
        return bus.schemas.by_id(schema_id)
    except UnknownSchemaError:
        if is_from_newer_release(bus, schema_id):
            raise SetupError(f"a newer decoder writes schema {schema_id}; upgrade this processor") from None
        return None
