"""A shard while a processor owns it: how it is loaded, published, saved and rebuilt. I/O is handed in."""

from collections.abc import Callable, Iterable, Mapping, Set
from concurrent.futures import Future
from dataclasses import replace
from enum import Enum
from typing import NamedTuple, Protocol

import structlog
from confluent_kafka import KafkaException

from nsebus.base.batching import batched
from nsebus.base.errors import NsebusError, SetupError
from nsebus.core import progress
from nsebus.core.progress import Progress
from nsebus.processors.rebuilding.rebuild import DayRebuild, Rebuild, ShardLog
from nsebus.processors.rebuilding.runner import RebuildRunner
from nsebus.processors.shard import Encoded, Shard
from nsebus.processors.state import load_state, to_records
from nsebus.processors.topology import DayKey, OnStray, Topology

log = structlog.get_logger(__name__)

SAVE_SECONDS = 300
SAVE_IDLE_SECONDS = 10
"""So that a processor which is killed after the close needs none of that day's input again."""
SAVE_ROWS = 1_000_000
"""Over all the shards. It bounds what a restart must read again."""
_PIECE_RECORDS = 1000
"""They are sent as they are made, so that they stay in the cache and are never all in memory."""


class ShardWriter(Protocol):
    """The transactions that a processor's shards share. The first record sent begins one."""

    def send(self, partition: int, outputs: list[Encoded]) -> None: ...

    def send_and_locate(self, partition: int, outputs: Iterable[Encoded]) -> range:
        """For one topic. Gives the offsets that they took."""

    def index(
        self, partition: int, remade: Mapping[DayKey, Mapping[str, range]], unmended: Set[DayKey]
    ) -> None:
        """For the day index: the days just rebuilt, with what Kafka kept for them, and those refused."""

    def commit(self) -> bool:
        """Only starts it. False if nothing was sent."""

    def wait(self) -> None:
        """For the last commit. Raises if it failed."""


class TaskContext(NamedTuple):
    """What the tasks of one processor share."""

    writer: ShardWriter
    runner: RebuildRunner
    monotonic: Callable[[], float]
    wall_clock: Callable[[], int]
    skip_expired: bool = False


class InputChange(Enum):
    """Why a shard cannot simply read on from its saved position."""

    REMADE = "was deleted and made again"
    NOTHING_LOST = "has lost nothing that the shard needs"
    UNSAVED = "was processed after the state was last saved"
    UNPROCESSED = "is yet to be processed"


def examine(
    topic: str, saved_at: int | None, said: Progress, topic_id: str, kept: range
) -> InputChange | None:
    """`saved_at` is None for a topic that became an input after the state was saved."""
    published_at = said.positions.get(topic, 0)
    if said.topic_ids.get(topic, topic_id) != topic_id or max(saved_at or 0, published_at) > kept.stop:
        return InputChange.REMADE
    if (saved_at or 0) >= kept.start:
        return None
    if saved_at is None:
        return InputChange.NOTHING_LOST
    if published_at < kept.start:
        return InputChange.UNPROCESSED
    has_rows = any(offset >= saved_at for offset in said.applied.get(topic, {}).values())
    return InputChange.UNSAVED if has_rows else InputChange.NOTHING_LOST


class ShardTask:
    """A shard with its log. After any failure of a transaction, drop it and load another."""

    def __init__(
        self,
        context: TaskContext,
        topology: Topology,
        shard_log: ShardLog,
        said: Progress,
        topic_ids: Mapping[str, str],
        on_stray: OnStray,
    ) -> None:
        """`said` is its last committed progress. Raises SetupError if input that it needs has expired."""
        job = topology.job
        self.said = said
        self.shard = Shard(topology, load_state(shard_log, job, said), said, context.wall_clock(), on_stray)
        self.save_seconds = 0.25
        """How long the last save took."""
        self.skipped: dict[str, range] = {}
        """By input of the bars, the offsets that expired before they were processed."""
        self._context = context
        self._topology = topology
        self._log = shard_log
        self._topic_ids = {topic: topic_ids.get(topic, "") for topic in job.all_topics}
        self._rebuilding: Future[Rebuild] | None = None
        self._remade: dict[DayKey, Mapping[str, range]] = {}
        """Of the rebuilds whose changes are still being published."""
        self._saved_positions: dict[str, int] | None = self.shard.progress([]).positions
        self._moved_at = context.monotonic()
        self._save_at = self._moved_at + SAVE_SECONDS
        for topic, kept in shard_log.kept(job.all_topics).items():
            self._take_up(topic, kept)

    def publish(self) -> int:
        """Sends what has changed, with the progress, and gives how many records. Not while catching up."""
        outputs = self.shard.drain()
        sent = 0
        for piece in batched(outputs, _PIECE_RECORDS):
            self._context.writer.send(self._topology.number, piece)
            sent += len(piece)
        must_save = self.shard.deriver.must_save
        reached = self._progress()
        if self._topology.job.is_market:
            owed = {(source, trade_date) for source, trade_date, _ in reached.rebuilds}
            remade = {day: self._remade.pop(day) for day in self._remade.keys() - owed}
            self._context.writer.index(self._topology.number, remade, set(reached.unmended))
        if sent or must_save or reached != self.said:
            self._moved_at = self._context.monotonic()
            self._report(with_state=must_save)
        return sent

    @property
    def needs_saving(self) -> bool:
        at = self._context.monotonic()
        rows = self.shard.unsaved_rows
        is_idle = rows > 0 and at >= self._moved_at + SAVE_IDLE_SECONDS
        return is_idle or at >= self._save_at or rows >= SAVE_ROWS // self._topology.settings.partitions

    def save(self) -> None:
        """Only straight after publishing."""
        if self.said.positions != self._saved_positions or self.shard.unsaved_rows:
            self._report(with_state=True)
        self._save_at = self._context.monotonic() + SAVE_SECONDS

    def tend_rebuilds(self, *, may_take_over: bool) -> bool:
        """Starts one that is due, or takes over from one that has run, and then gives True.

        Call it only when all that the shard has applied is committed.
        """
        deriver = self.shard.deriver
        at = self._context.monotonic()
        outcome = self._rebuilding
        if outcome is None or deriver.rebuilds.running is None:  # a retraction may have cancelled it
            due = deriver.start_rebuild(at, self.said.applied) if self._context.runner.has_room else None
            self._rebuilding = self._context.runner.start(due, self._log) if due else None
        elif outcome.done() and isinstance(outcome.exception(), KafkaException | NsebusError):
            log.warning("a rebuild failed, and will start again", why=str(outcome.exception()))
            deriver.rebuilds.fail(at)
        elif outcome.done() and may_take_over:
            rebuild = outcome.result()
            deriver.take_over(rebuild, at)
            if isinstance(rebuild, DayRebuild) and not rebuild.is_refused:
                self._remade[rebuild.key] = rebuild.kept
            self._rebuilding = None
            return True
        return False

    def _progress(self, *, committing: bool = False) -> Progress:
        reached = self.shard.progress(self.said.state, committing=committing)
        return replace(reached, topic_ids=self._topic_ids | self.said.topic_ids)

    def _report(self, *, with_state: bool) -> None:
        self.said = self._progress(committing=True)
        if with_state:
            self._send_state()
        record = self._topology.job.progress.name, progress.KEY, self.said.pack()
        self._context.writer.send(self._topology.number, [record])

    def _send_state(self) -> None:
        began = self._context.monotonic()
        ends = {table: kept.stop for table, kept in self._log.kept(self._topology.outputs).items()}
        records = ((self._topology.job.state.name, *each) for each in to_records(self.shard.save(ends)))
        taken = self._context.writer.send_and_locate(self._topology.number, records)
        self.said.state = [taken.start, taken.stop]
        self.said.topic_ids = self._topic_ids
        self._saved_positions = self.said.positions
        self._save_at = began + SAVE_SECONDS
        self.save_seconds = self._context.monotonic() - began

    def _take_up(self, topic: str, kept: range) -> None:
        topology = self._topology
        saved_at = None if topic in self.shard.new_inputs else self.shard.position(topic)
        change = examine(topic, saved_at, self.said, self._topic_ids[topic], kept)
        if change is None:
            return
        is_notice = topic in topology.job.notices
        place = f"{topology.settings.prefix}.{topic} partition {0 if is_notice else topology.number}"
        is_loss = change in (InputChange.UNPROCESSED, InputChange.UNSAVED) and not is_notice
        if is_loss:
            loss = f"{place} no longer holds offset {saved_at}, which {change.value}"
            if not self._context.skip_expired:
                raise SetupError(f"{loss}; to go on from what is left, run nsebus process --skip-expired")
            log.warning(f"{loss}; nsebus days lists the dates to repair")
        if is_loss and change is InputChange.UNPROCESSED and topic in topology.daily_inputs:
            self.skipped[topic] = range(self.said.positions.get(topic, 0), kept.start)
        if change is InputChange.REMADE:
            log.warning(f"{place} {change.value}, so it is read from its start")
        self.shard.seek(topic, kept.start, is_new_topic=change is InputChange.REMADE, is_loss=is_loss)
        self._saved_positions = None
        self._save_at = 0
