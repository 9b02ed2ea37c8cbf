"""A decoder process: it is given shards, reads their checkpoints, then decodes and commits."""

import gc
import time
import uuid
from contextlib import closing

import structlog
from confluent_kafka import KafkaException

from nsebus.base.errors import UnavailableError
from nsebus.bus.catalogue import CHECKPOINTS
from nsebus.bus.cluster import Bus
from nsebus.core.groups import DECODERS, Assignment, Membership
from nsebus.core.transactions import TransactionalProducer
from nsebus.decoder import commit_policy, reporting
from nsebus.decoder.consumer import FETCH_RECORDS, RawConsumer, Skipping
from nsebus.decoder.watch import SourceWatch
from nsebus.runtime import metrics
from nsebus.runtime.service import Lifecycle

log = structlog.get_logger(__name__)

_BACKLOG_SECONDS = 0.5
"""With more input waiting, a transaction gathers for this long, since each commit has a fixed cost."""
_SHARED_BACKLOG_SECONDS = 0.15
"""The same, when another source may be live."""
_IDLE_SECONDS = 0.1
_OPTIONS = {
    "message.max.bytes": 8_000_000,
    "queue.buffering.max.messages": 0,  # the worker bounds a transaction itself
    "delivery.report.only.error": True,  # a failed delivery fails the commit
    "linger.ms": 20,  # a commit does not wait for this
}


class DecoderWorker:
    """The loop of `nsebus decode`."""

    def __init__(self, bus: Bus, lifecycle: Lifecycle, skipping: Skipping | None = None) -> None:
        self._bus, self._lifecycle, self._skipping = bus, lifecycle, skipping or Skipping()
        self._watch = SourceWatch(bus, lifecycle.stopping)
        self._membership = Membership(bus, DECODERS, CHECKPOINTS.name)
        self._policy = commit_policy.CommitPolicy(bus.settings.partitions)
        name = f"decoder.{uuid.uuid4().hex}"
        self._producer = TransactionalProducer(bus, name, self._policy.timeout_seconds, _OPTIONS)
        self._committed_at = 0.0
        self._reports: list[reporting.TransactionReport] = []

    def run(self) -> None:
        # The hot path makes a tuple a message and no cycles, so the collector would only waste time.
        gc.set_threshold(2 * commit_policy.MAX_OUTPUTS)
        with closing(self._membership):
            while not self._lifecycle.stopping.is_set():
                assignment = self._membership.poll(_IDLE_SECONDS)
                metrics.SHARDS.set(len(assignment.shards) if assignment else 0)
                if assignment and assignment.shards:
                    self._work_on(assignment)
                elif assignment and self._watch.broker_answers:  # a spare, with more workers than shards
                    self._lifecycle.progress()

    def _work_on(self, assignment: Assignment) -> None:
        """A failure drops all that is uncommitted, and the next try starts from the checkpoints."""
        try:
            self._wait_for_commit()
            self._producer.open()
            self._membership.wait_for_former_owners(assignment, seconds=2)
            consumer = RawConsumer(self._bus, assignment.shards, self._skipping, self._membership.poll)
            with closing(consumer):
                self._decode(assignment, consumer)
                self._wait_for_commit()
        except (KafkaException, UnavailableError) as error:
            log.warning("going back to the checkpoints", cause=str(error))

    def _decode(self, assignment: Assignment, consumer: RawConsumer) -> None:
        interval = self._bus.settings.decoder.commit_interval_ms / 1000
        has_work = False
        while self._membership.poll() is assignment and not self._lifecycle.stopping.is_set():
            topic_ids = self._watch.topic_ids
            is_remade = any(
                topic_ids.get(name) != task.start.topic_id for name, task in consumer.tasks.items()
            )
            if is_remade or any(map(consumer.is_due, topic_ids)):
                self._commit(assignment, consumer)
                self._wait_for_commit()
                if is_remade:  # a new consumer, since this one has the old topic's metadata
                    return
                consumer.follow(topic_ids)
                reporting.announce(topic_ids)
                has_work = True
            due_in = self._committed_at + interval - time.monotonic()
            if has_work and due_in > 0 and not consumer.has_long_jobs:
                time.sleep(due_in)  # one fetch of many records costs less than many of one
            messages = consumer.fetch(0 if has_work or consumer.has_long_jobs else _IDLE_SECONDS)
            for _ in consumer.decode(messages):
                has_work = True
                if consumer.pending() >= self._policy.max_outputs:
                    self._commit(assignment, consumer)
                if self._lifecycle.stopping.is_set():
                    return
            has_work = has_work or consumer.index.writer.is_due
            is_behind = len(messages) == FETCH_RECORDS or consumer.has_long_jobs
            patience = interval
            if is_behind:
                patience = _BACKLOG_SECONDS if consumer.busy_sources < 2 else _SHARED_BACKLOG_SECONDS
            if has_work and time.monotonic() - self._committed_at >= patience:
                self._commit(assignment, consumer)
                has_work = False
            elif not has_work and self._watch.broker_answers:
                self._lifecycle.progress()
            if not is_behind:
                self._wait_for_commit()

    def _commit(self, assignment: Assignment, consumer: RawConsumer) -> None:
        self._wait_for_commit()
        self._committed_at = time.monotonic()
        if outputs := consumer.take_outputs():
            self._producer.set_timeout(self._policy.timeout_seconds)
            self._producer.begin()
            self._producer.send(outputs)
            self._producer.commit(assignment)
        self._reports = [reporting.take_report(source, task) for source, task in consumer.tasks.items()]
        consumer.report_lag()

    def _wait_for_commit(self) -> None:
        """With a backlog, the next transaction is decoded first."""
        reports, self._reports = self._reports, []
        try:
            if self._producer.wait():
                metrics.TRANSACTIONS.labels("committed").inc()
                self._policy.committed(time.monotonic() - self._committed_at)
        except KafkaException:
            metrics.TRANSACTIONS.labels("failed").inc()
            self._policy.failed(time.monotonic() - self._committed_at)
            raise
        for report in reports:
            report.publish()
            self._lifecycle.progress()
