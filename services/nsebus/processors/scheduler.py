"""When a processor's shards work, publish, save and rebuild. It does no I/O of its own."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from nsebus.core.jobs import JOBS
from nsebus.core.progress import Progress, ShardId
from nsebus.processors.consulted import ConsultedTables
from nsebus.processors.shard import FetchedRecords
from nsebus.processors.task import ShardTask, TaskContext

PUBLISH_SECONDS = 1.0
BACKLOG_SECONDS = 5.0
"""Far behind, most of what it would publish is outdated at once, and publishing is a third of the work."""
BACKLOG_OFFSETS = 10_000
QUIET_SECONDS = 0.2
"""With no new rows there is only progress to report, or bars that another shard's clock has closed."""
_LOOK_SECONDS = 0.05
_TRANSACTION_RECORDS = 60_000
"""One that has so many takes no further shard, so that it ends within its timeout."""
_BETWEEN_SAVES_SECONDS = 0.5
"""Shards fall due together, and saving them all at once would hold up the bars."""
_TURN_FACTOR = 4
"""A takeover saves its shard. The next waits for so many times as long as a save takes."""


class ShardFetch(NamedTuple):
    """What has come for one shard, by topic."""

    batches: Mapping[str, FetchedRecords]
    ends: Mapping[str, int]
    """Looked up after the fetch. They include open transactions."""
    others: Mapping[int, Progress]
    """The last progress of the job's shards."""
    consulted: ConsultedTables | None = None


class PublishSchedule:
    """When a job's shards next publish, on a monotonic clock."""

    def __init__(self) -> None:
        self._had_backlog = False
        self._has_lag = False
        self.publish_now()

    def publish_now(self) -> None:
        self._sent_at = float("-inf")
        self._not_before = float("-inf")

    def is_due(self, now: float, lag: int, *, has_new_rows: bool) -> bool:
        self._had_backlog |= lag > BACKLOG_OFFSETS
        self._has_lag = lag > 0
        if self._had_backlog:
            pause = BACKLOG_SECONDS if lag > BACKLOG_OFFSETS else PUBLISH_SECONDS if lag else QUIET_SECONDS
        else:
            pause = PUBLISH_SECONDS if has_new_rows else QUIET_SECONDS
        return now >= max(self._not_before, self._sent_at + pause)

    def found_nothing(self, now: float) -> None:
        self._not_before = now + _LOOK_SECONDS
        self._had_backlog = False

    def published(self, now: float, records: int) -> None:
        self._not_before = now + QUIET_SECONDS
        self._had_backlog &= self._has_lag  # so that the last of a backlog does not wait a whole second
        if records:
            self._sent_at = now


class Scheduler:
    """The tasks of one processor. A job's shards publish together, in one transaction."""

    def __init__(self, context: TaskContext) -> None:
        self.tasks: dict[ShardId, ShardTask] = {}
        self._context = context
        self._schedules = {job: PublishSchedule() for job in JOBS}
        self._save_at = 0.0
        self._take_over_at = 0.0

    def keep(self, shards: Collection[ShardId]) -> None:
        """Drops every other task."""
        for shard in self.tasks.keys() - shards:
            self.tasks.pop(shard).shard.deriver.rebuilds.cancel()

    def step(self, fetches: Mapping[ShardId, ShardFetch]) -> int:
        """Gives each task its fetch, which may be empty, and does what is due. Gives the offsets left."""
        lags = {}
        for shard, task in self.tasks.items():
            task.shard.work(*fetches[shard])
            ends = fetches[shard].ends
            lags[shard] = sum(max(0, end - task.shard.position(topic)) for topic, end in ends.items())
        for job, schedule in self._schedules.items():
            ready = {shard: task for shard, task in self._ready().items() if shard.job is job}
            lag = max(map(lags.__getitem__, ready), default=0)
            has_new_rows = any(task.shard.has_new_rows for task in ready.values())
            if ready and schedule.is_due(self._context.monotonic(), lag, has_new_rows=has_new_rows):
                with self._context.runner.giving_way():
                    self._publish(ready.values(), schedule)
                    self._save_one(ready.values())
                self._tend_rebuilds(ready.values(), schedule)
        return sum(lags.values())

    def save_all(self) -> None:
        """So that the next owners have nothing to read again."""
        for task in self._ready().values():
            task.publish()
            task.save()
            self._context.writer.commit()
        self._context.writer.wait()

    def _ready(self) -> dict[ShardId, ShardTask]:
        return {shard: task for shard, task in self.tasks.items() if not task.shard.catching_up}

    def _publish(self, tasks: Collection[ShardTask], schedule: PublishSchedule) -> None:
        writer = self._context.writer
        began = self._context.monotonic()
        sent = 0
        committed = 0
        for task in tasks:
            sent += task.publish()
            if sent - committed >= _TRANSACTION_RECORDS:
                writer.commit()
                committed = sent
        if writer.commit() or sent:
            schedule.published(began, sent)
        else:
            schedule.found_nothing(began)

    def _save_one(self, tasks: Collection[ShardTask]) -> None:
        """In a transaction of its own, so that no bar waits for it."""
        due = [task for task in tasks if task.needs_saving]
        if due and self._context.monotonic() >= self._save_at:
            max(due, key=lambda task: task.shard.unsaved_rows).save()
            self._context.writer.commit()
            self._save_at = self._context.monotonic() + _BETWEEN_SAVES_SECONDS

    def _tend_rebuilds(self, tasks: Collection[ShardTask], schedule: PublishSchedule) -> None:
        for task in tasks:
            if not task.shard.deriver.rebuilds.pending():
                continue
            self._context.writer.wait()
            now = self._context.monotonic()
            if task.tend_rebuilds(may_take_over=now >= self._take_over_at):
                self._take_over_at = now + _TURN_FACTOR * task.save_seconds
                schedule.publish_now()
