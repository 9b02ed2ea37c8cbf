"""A decoder process: claim shards, read their checkpoints, then decode and commit until something changes."""

import gc
import time
from contextlib import closing
from itertools import chain

import structlog
from confluent_kafka import KafkaException

from nsebus.base.errors import UnavailableError
from nsebus.base.service import Lifecycle
from nsebus.bus.catalogue import CHECKPOINTS
from nsebus.bus.cluster import Bus
from nsebus.decoder import reporting
from nsebus.decoder.intake import FETCH_RECORDS, Intake
from nsebus.decoder.membership import Claim, Membership
from nsebus.decoder.transactions import Transactions
from nsebus.decoder.watch import SourceWatch

log = structlog.get_logger(__name__)

_MAX_OUTPUTS = 60_000
"""In one transaction. It bounds the worker's memory."""
_BACKLOG_SECONDS = 0.5
"""With more input waiting, a transaction gathers for this long, since each commit has a fixed cost."""
_IDLE_SECONDS = 0.1


class Worker:
    def __init__(self, bus: Bus, lifecycle: Lifecycle, *, skip_expired: bool = False) -> None:
        self._bus, self._lifecycle, self._skip_expired = bus, lifecycle, skip_expired
        self._watch = SourceWatch(bus, lifecycle.stopping)
        self._membership = Membership(bus)
        self._transactions = Transactions(bus)
        self._committed_at = 0.0
        self._reports: list[reporting.Report] = []

    def run(self) -> None:
        # The hot path makes a tuple a message and no cycles, so the collector would only waste time.
        gc.freeze()
        gc.set_threshold(4 * _MAX_OUTPUTS)
        with closing(self._membership):
            while not self._lifecycle.stopping.is_set():
                self._membership.poll(_IDLE_SECONDS)
                claim = self._membership.claim
                if claim and claim.shards:
                    self._try_claim(claim)
                elif claim and self._watch.broker_answers:  # a spare, with more workers than shards
                    self._lifecycle.progress()

    def _try_claim(self, claim: Claim) -> None:
        """A failure drops all that is uncommitted, and the next try starts from the checkpoints."""
        try:
            self._settle()
            self._transactions.open()
            self._membership.wait_for_former_owners(claim, seconds=2)
            with closing(Intake(self._bus, claim.shards, skip_expired=self._skip_expired)) as intake:
                self._decode(claim, intake)
                self._settle()
        except (KafkaException, UnavailableError) as error:
            log.warning("going back to the checkpoints", cause=str(error))

    def _decode(self, claim: Claim, intake: Intake) -> None:
        interval = self._bus.settings.decoder.commit_interval_ms / 1000
        has_work = False
        while self._membership.claim is claim and not self._lifecycle.stopping.is_set():
            for source in self._watch.sources:
                if source not in intake.lanes:
                    intake.follow(source)
                    reporting.announce(source)
            due_in = self._committed_at + interval - time.monotonic()
            if has_work and due_in > 0:
                time.sleep(due_in)  # one fetch of many records costs less than many of one
            messages = intake.fetch(0 if has_work else _IDLE_SECONDS)
            for message in messages:
                for _ in intake.decode(message):
                    self._commit_if_full(claim, intake)
                    if self._lifecycle.stopping.is_set():
                        return
                self._commit_if_full(claim, intake)
            has_work = has_work or bool(messages)
            is_behind = len(messages) == FETCH_RECORDS
            patience = _BACKLOG_SECONDS if is_behind else interval
            if has_work and time.monotonic() - self._committed_at >= patience:
                self._commit(claim, intake)
                has_work = False
            elif not has_work and self._watch.broker_answers:
                self._lifecycle.progress()
            if not is_behind:
                self._settle()
            self._membership.poll()

    def _commit_if_full(self, claim: Claim, intake: Intake) -> None:
        if intake.pending() >= _MAX_OUTPUTS:
            self._commit(claim, intake)

    def _commit(self, claim: Claim, intake: Intake) -> None:
        self._settle()
        self._committed_at = time.monotonic()
        topic = self._bus.topic(CHECKPOINTS.name)
        checkpoints = [
            (topic, checkpoint, source.encode(), shard)
            for source, lane in intake.lanes.items()
            for shard, checkpoint in lane.take_checkpoints().items()
        ]
        if checkpoints:
            outputs = chain(checkpoints, *intake.outputs)
            self._transactions.commit(outputs, self._membership.markers(claim), claim.group_metadata)
        for outputs_of_source in intake.outputs:
            outputs_of_source.clear()
        self._reports = [reporting.take_report(source, lane) for source, lane in intake.lanes.items()]
        intake.report_lag()

    def _settle(self) -> None:
        """Waits for the last commit. With a backlog, the next transaction is decoded first."""
        reports, self._reports = self._reports, []
        self._transactions.wait()
        for report in reports:
            report.publish()
            self._lifecycle.progress()
