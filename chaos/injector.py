"""Carries out each fault, undoes what the pipeline cannot be expected to undo, and times the recovery."""

import signal
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from random import Random
from threading import Thread

from confluent_kafka import Message

from chaos import reading
from chaos.forgery import QuoteForger, write_strays
from chaos.loading import Loader
from chaos.report import Timings
from chaos.rig.pipeline import DECODE, PROCESS, RECEIVE, Pipeline
from chaos.rig.services import Service, Stop, kill
from chaos.rig.slow_link import ROUND_TRIP
from chaos.schedule import KAFKA_FAULTS, LOADING_FAULTS, Fault, FaultKind, Round, spares_kafka
from chaos.subscriber import QUOTES
from chaos.waiting import StuckError, wait_for
from nsebus.receiver.spool.segment import Entry
from nsebus.receiver.state import origin_of

Action = Callable[[Fault], float | None]
"""It gives the time from which the pipeline is on its own. None means the time at which it returns."""

_BACKLOG_SECONDS = 1.5
_OUTAGE_SECONDS = 3
_POWER_CUT_SECONDS = 2


class Injector:
    def __init__(self, pipeline: Pipeline, loader: Loader) -> None:
        self.timings = Timings()
        self.held: dict[str, list[tuple[str, bytes]]] = defaultdict(list)
        """By source, each batch sent to a receiver whose disk was full, with that receiver's name."""
        self.forger = QuoteForger(pipeline.bus)
        self._pipeline, self._loader = pipeline, loader
        self._spares_kafka = True
        self._actions: dict[FaultKind, Action] = {
            FaultKind.KILL_RECEIVER: partial(self._kill_receiver, tear=False),
            FaultKind.PAUSE_RECEIVER: partial(self._pause, RECEIVE),
            FaultKind.STOP_RECEIVER: partial(self._stop, RECEIVE),
            FaultKind.CUT_EXCHANGE: self._cut_exchange,
            FaultKind.TEAR_SPOOL: partial(self._kill_receiver, tear=True),
            FaultKind.FILL_DISK: self._fill_disk,
            FaultKind.KILL_DECODER: self._kill_decoder,
            FaultKind.PAUSE_DECODER: partial(self._pause, DECODE),
            FaultKind.STOP_DECODER: partial(self._stop, DECODE),
            FaultKind.ADD_DECODER: lambda _: pipeline.add_worker(DECODE),
            FaultKind.REMOVE_DECODER: partial(self._remove, DECODE),
            FaultKind.KILL_PROCESSOR: self._kill_processor,
            FaultKind.PAUSE_PROCESSOR: partial(self._pause, PROCESS),
            FaultKind.STOP_PROCESSOR: partial(self._stop, PROCESS),
            FaultKind.ADD_PROCESSOR: lambda _: pipeline.add_worker(PROCESS),
            FaultKind.REMOVE_PROCESSOR: partial(self._remove, PROCESS),
            FaultKind.STRAY_RAW: partial(self._write_strays, [reading.RAW]),
            FaultKind.STRAY_DECODED: partial(self._write_strays, [*reading.DECODED, "heartbeat"]),
            FaultKind.STRAY_DERIVED: partial(self._write_strays, [*reading.DERIVED, "status", "attachment"]),
            FaultKind.STRAY_INTERNAL: partial(self._write_strays, [reading.INTERNAL]),
            FaultKind.ABORT_QUOTE: lambda _: self.forger.abort(self._last_quote()),
            FaultKind.KILL_LEADER: self._kill_leader,
            FaultKind.KILL_BROKERS: self._kill_brokers,
            FaultKind.KILL_EVERYTHING: self._kill_everything,
            FaultKind.CUT_KAFKA: self._cut_kafka,
            FaultKind.SLOW_LINK: lambda _: self._set_round_trip(ROUND_TRIP),
        }

    def run_round(self, round_: Round) -> None:
        """All of its faults at once, and then the recovery, with a slow link still slow."""
        self._spares_kafka = spares_kafka(round_)
        for fault in round_:
            if fault.kind in LOADING_FAULTS:
                self._loader.begin(fault)
        # This one wants every process, so it comes when the others are over, and the pipeline is recovering.
        last = [fault for fault in round_ if fault.kind is FaultKind.KILL_EVERYTHING]
        ends = self._inject(fault for fault in round_ if fault not in last and fault.kind in self._actions)
        ends |= self._inject(last)
        self._pipeline.wait_until_recovered()
        self._set_round_trip(0)
        # Nothing can flow while Kafka is away, so no clock starts before it is back.
        kafka_back = max((end for fault, end in ends.items() if fault.kind in KAFKA_FAULTS), default=0)
        for fault, end in ends.items():
            if not last or fault in last:
                seconds = self._pipeline.subscriber.seconds_to_flow(max(end, kafka_back))
                self.timings.recoveries[fault.kind].append(seconds)

    def _inject(self, faults: Iterable[Fault]) -> dict[Fault, float]:
        outcomes = {fault: Future[float]() for fault in faults}
        for each in outcomes.items():
            Thread(target=self._carry_out, args=each, daemon=True).start()  # Ctrl-C must not wait for it
        for outcome in outcomes.values():
            outcome.exception()
        return {fault: outcome.result() for fault, outcome in outcomes.items()}

    def _carry_out(self, fault: Fault, outcome: Future[float]) -> None:
        try:
            time.sleep(fault.delay)
            outcome.set_result(self._actions[fault.kind](fault) or time.time())
        except Exception as error:
            outcome.set_exception(error)

    def _victim(self, role: str, fault: Fault) -> Service:
        if role == RECEIVE:
            return self._pipeline.receivers[fault.target].service
        services = self._pipeline.services.running(role)
        return services[fault.pick % len(services)]

    def _last_quote(self) -> Message:
        assert self._pipeline.subscriber.last_quote
        return self._pipeline.subscriber.last_quote

    def _note(self, stop: Stop) -> None:
        self.timings.stops += [stop] if self._spares_kafka else []

    def _pause(self, role: str, fault: Fault) -> None:
        process = self._victim(role, fault).process
        process.send_signal(signal.SIGSTOP)
        time.sleep(fault.seconds / 2 if role == RECEIVE else fault.seconds)  # a receiver has no session
        process.send_signal(signal.SIGCONT)

    def _stop(self, role: str, fault: Fault) -> None:
        service = self._victim(role, fault)
        self._note(service.stop())
        service.start()

    def _remove(self, role: str, fault: Fault) -> None:
        self._note(self._pipeline.services.retire(self._victim(role, fault)))

    def _kill_decoder(self, fault: Fault) -> float:
        """It stays dead until the others have its shards."""
        service = self._victim(DECODE, fault)
        service.kill()
        self._pipeline.wait_for_flow(killed := time.time(), QUOTES)
        if self._spares_kafka:
            self.timings.failovers.append(self._pipeline.subscriber.seconds_to_flow(killed, QUOTES))
        service.start()
        return killed

    def _kill_processor(self, fault: Fault) -> None:
        service = self._victim(PROCESS, fault)
        service.kill()
        service.start()

    def _kill_receiver(self, fault: Fault, *, tear: bool) -> None:
        """It is first cut off Kafka, so that it dies with frames that are only in its spool."""
        receiver = self._pipeline.receivers[fault.target]
        with receiver.to_kafka.cut():
            time.sleep(_BACKLOG_SECONDS)
            receiver.service.kill()
        if tear:
            with receiver.spool_copy.segments()[-1].open("ab") as segment:
                entry = Entry(b"{}", [bytes(60)]).pack(segment.tell())
                segment.write(entry[: 1 + fault.pick])
        receiver.service.start()

    def _cut_exchange(self, fault: Fault) -> None:
        proxy = self._pipeline.receivers[fault.target].to_exchange
        assert proxy
        with proxy.cut():
            time.sleep(_OUTAGE_SECONDS)

    def _fill_disk(self, fault: Fault) -> float:
        """With Kafka cut off too, since a receiver that can publish makes its own room."""
        receiver = self._pipeline.receivers[fault.target]
        service, day, sent = receiver.service, receiver.feed.day, receiver.feed.sent
        logged, first = service.child.log.stat().st_size, len(sent)

        def wait_for_writes() -> None:
            wait_for("the spool to take writes again", lambda: not service.metric("nsebus_spool_full"))

        with receiver.to_kafka.cut():
            with receiver.disk.full(service):
                receiver.feed.hurry()
                service.wait_for_metric("nsebus_spool_full")
                time.sleep(_OUTAGE_SECONDS - 1)
                held = [event.data for event in sent[first:] if day.batches and event not in day.files]
                time.sleep(1)  # for the last of those to reach it
            # A file that went from memory to Kafka would be missing from the spool's copy.
            if not day.batches:
                wait_for_writes()
        freed = time.time()
        if b"disk is full" not in service.child.log.read_bytes()[logged:]:
            raise StuckError(f"{service.child.name} did not say that its disk was full")
        wait_for_writes()
        self.held[day.feed] += [(origin_of(receiver.spool), batch) for batch in held]
        return freed

    def _write_strays(self, starts: Iterable[str], fault: Fault) -> None:
        write_strays(self._pipeline.bus, Random(fault.pick), *starts)

    def _kill_leader(self, fault: Fault) -> float:
        """It stays dead until quotes flow without it."""
        cluster, sources = self._pipeline.cluster, list(self._pipeline.sources)
        with cluster.down(
            [cluster.leader_of(self._pipeline.bus.raw_topic(sources[fault.pick % len(sources)]))]
        ):
            self._pipeline.wait_for_flow(killed := time.time(), QUOTES)
        return killed

    def _kill_brokers(self, _: Fault) -> float:
        cluster = self._pipeline.cluster
        with cluster.down(cluster.nodes):
            time.sleep(_OUTAGE_SECONDS)
            return time.time()

    def _kill_everything(self, _: Fault) -> float:
        """With a transaction open. As under `nsebus up`, the services start once Kafka answers."""
        cluster, services = self._pipeline.cluster, self._pipeline.services.running()
        producer = self.forger.leave_open(self._last_quote())
        for service in services:
            service.let_die()
        with cluster.down(cluster.nodes):
            kill(*(service.child for service in services))
            del producer
            time.sleep(_POWER_CUT_SECONDS)
            back = time.time()
        for service in services:
            service.start()
        return back

    def _cut_kafka(self, fault: Fault) -> None:
        with self._pipeline.workers_link.cut():
            time.sleep(fault.seconds if fault.pick % 2 else _OUTAGE_SECONDS)

    def _set_round_trip(self, seconds: float) -> None:
        for proxy in (self._pipeline.workers_link, *(each.to_kafka for each in self._pipeline.receivers)):
            proxy.round_trip = seconds
