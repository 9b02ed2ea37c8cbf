"""Carries out each fault, and undoes what the pipeline cannot be expected to undo itself."""

import signal
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from threading import Thread

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from chaos import stock
from chaos.report import Timings
from chaos.rig.cluster import NODES
from chaos.rig.pipeline import DECODE, PROCESS, RECEIVE, SOURCE, Pipeline, Receiver
from chaos.rig.services import Service
from chaos.schedule import Blow, Fault, Round, is_calm
from chaos.subscriber import QUOTES
from chaos.waiting import StuckError, wait_for
from nsebus.receiver.spool.entry import Entry
from nsebus.receiver.state import origin_of

_BACKLOG_SECONDS = 1.5
_OUTAGE_SECONDS = 3


class Striker:
    def __init__(self, pipeline: Pipeline) -> None:
        self.timings = Timings()
        self.held: list[tuple[str, bytes]] = []
        self.forged: set[tuple[str, int, int]] = set()
        self._pipeline = pipeline
        self._is_calm = True
        self._actions: dict[Fault, Callable[[Blow], None]] = {
            Fault.KILL_RECEIVER: partial(self._kill_receiver, tear=False),
            Fault.PAUSE_RECEIVER: partial(self._pause, RECEIVE),
            Fault.STOP_RECEIVER: partial(self._stop, RECEIVE),
            Fault.CUT_EXCHANGE: self._cut_exchange,
            Fault.TEAR_SPOOL: partial(self._kill_receiver, tear=True),
            Fault.FILL_DISK: self._fill_disk,
            Fault.KILL_DECODER: self._kill_decoder,
            Fault.PAUSE_DECODER: partial(self._pause, DECODE),
            Fault.STOP_DECODER: partial(self._stop, DECODE),
            Fault.ADD_DECODER: lambda _: pipeline.add_worker(DECODE),
            Fault.REMOVE_DECODER: partial(self._remove, DECODE),
            Fault.KILL_PROCESSOR: self._kill_processor,
            Fault.PAUSE_PROCESSOR: partial(self._pause, PROCESS),
            Fault.STOP_PROCESSOR: partial(self._stop, PROCESS),
            Fault.ADD_PROCESSOR: lambda _: pipeline.add_worker(PROCESS),
            Fault.REMOVE_PROCESSOR: partial(self._remove, PROCESS),
            Fault.ABORT_QUOTE: self._abort_quote,
            Fault.KILL_LEADER: self._kill_leader,
            Fault.KILL_BROKERS: self._kill_brokers,
            Fault.CUT_KAFKA: self._cut_kafka,
        }

    def strike(self, round_: Round) -> None:
        """All of a round's faults at once."""
        self._is_calm = is_calm(round_)
        outcomes = [Future[None]() for _ in round_]
        for blow, outcome in zip(round_, outcomes, strict=True):
            Thread(
                target=self._land, args=(blow, outcome), daemon=True
            ).start()  # Ctrl-C must not wait for it
        for failure in [outcome.exception() for outcome in outcomes]:
            if failure:
                raise failure

    def _land(self, blow: Blow, outcome: Future[None]) -> None:
        try:
            time.sleep(blow.delay)
            self._actions[blow.fault](blow)
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    def _victim(self, role: str, blow: Blow) -> Service:
        services = self._pipeline.fleet.running(role)
        return services[blow.pick % len(services)]

    def _receiver(self, blow: Blow) -> Receiver:
        receivers = self._pipeline.receivers
        return receivers[blow.pick % len(receivers)]

    def _pause(self, role: str, blow: Blow) -> None:
        process = self._victim(role, blow).process
        process.send_signal(signal.SIGSTOP)
        time.sleep(blow.seconds)
        process.send_signal(signal.SIGCONT)

    def _stop(self, role: str, blow: Blow) -> None:
        service = self._victim(role, blow)
        stop = service.stop()
        self.timings.stops += [stop] if self._is_calm else []
        service.start()

    def _remove(self, role: str, blow: Blow) -> None:
        stop = self._pipeline.fleet.retire(self._victim(role, blow))
        self.timings.stops += [stop] if self._is_calm else []

    def _kill_decoder(self, blow: Blow) -> None:
        """It stays dead until the others have its shards."""
        service, began = self._victim(DECODE, blow), time.monotonic()
        service.kill()
        self._pipeline.wait_for_flow(QUOTES, time.time())
        self.timings.failovers += [time.monotonic() - began] if self._is_calm else []
        service.start()

    def _kill_processor(self, blow: Blow) -> None:
        service = self._victim(PROCESS, blow)
        service.kill()
        service.start()

    def _kill_receiver(self, blow: Blow, *, tear: bool) -> None:
        """It is first cut off Kafka, so that it dies with frames that are only in its spool."""
        receiver = self._receiver(blow)
        with receiver.to_kafka.cut():
            time.sleep(_BACKLOG_SECONDS)
            receiver.service.kill()
        if tear:
            with receiver.witness.segments()[-1].open("ab") as segment:
                entry = Entry(b"{}", [bytes(60)]).pack(segment.tell())
                segment.write(entry[: 1 + blow.pick])
        receiver.service.start()

    def _cut_exchange(self, blow: Blow) -> None:
        with self._receiver(blow).to_exchange.cut():
            time.sleep(_OUTAGE_SECONDS)

    def _fill_disk(self, blow: Blow) -> None:
        """With Kafka cut off too, since a receiver that can publish makes its own room."""
        (service, _, to_kafka, disk, _), feed = self._receiver(blow), self._pipeline.feed
        logged, first = service.child.log.stat().st_size, feed.sent
        with to_kafka.cut(), disk.full(service):
            wait_for("the metric of a full disk", lambda: service.metric("nsebus_spool_full"))
            time.sleep(_OUTAGE_SECONDS)
        if b"disk is full" not in service.child.log.read_bytes()[logged:]:
            raise StuckError(f"{service.child.name} did not say that its disk was full")
        wait_for("the spool to take writes again", lambda: not service.metric("nsebus_spool_full"))
        origin = origin_of(disk.folder / SOURCE)
        self.held += [(origin, batch.data) for batch in feed.batches[first : feed.sent]]

    def _abort_quote(self, _: Blow) -> None:
        """A processor that read this quote would show it in every later bar of the instrument."""
        bus, quote = self._pipeline.bus, self._pipeline.subscriber.last_quote
        assert quote
        options = {"bootstrap.servers": bus.servers, "transactional.id": bus.topic("forger"), "log_level": 0}

        def note(error: KafkaError | None, sent: Message) -> None:
            if not error:
                self.forged.add(stock.place_of(bus, sent))

        def is_aborted() -> bool:
            producer = Producer(options)
            try:
                producer.init_transactions(10)
                producer.begin_transaction()
                producer.produce(
                    bus.topic(QUOTES),
                    stock.rewritten(quote.value() or b"", total_quantity=10**11),
                    quote.key(),
                    quote.partition() or 0,
                    on_delivery=note,
                )
                producer.flush(10)
                producer.abort_transaction(10)
            except KafkaException:  # the brokers may be down; the next producer aborts what this one left
                return False
            return True

        wait_for("the forged quote to be aborted", is_aborted)

    def _kill_leader(self, _: Blow) -> None:
        """It stays dead until quotes flow without it."""
        cluster = self._pipeline.cluster
        with cluster.down([cluster.leader_of(self._pipeline.bus.raw_topic(SOURCE))]):
            self._pipeline.wait_for_flow(QUOTES, time.time())

    def _kill_brokers(self, _: Blow) -> None:
        with self._pipeline.cluster.down(NODES):
            time.sleep(_OUTAGE_SECONDS)

    def _cut_kafka(self, blow: Blow) -> None:
        with self._pipeline.cluster.workers_route.cut():
            time.sleep(blow.seconds if blow.pick % 2 else _OUTAGE_SECONDS)
