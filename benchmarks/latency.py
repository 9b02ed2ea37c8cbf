"""From the exchange's socket to a subscriber that reads committed data, at 20,000 messages a second."""

import multiprocessing
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import takewhile
from multiprocessing.connection import Connection
from statistics import quantiles
from typing import Any

from confluent_kafka import Consumer, Message, Producer, TopicPartition

from benchmarks.exchange import serving
from benchmarks.report import Limit, Ratio, Row, interleaved
from benchmarks.rig import DAY, PER_BATCH, Rig, raws_of
from nsebus.avro.rows import RowReader
from nsebus.base.clock import now
from nsebus.base.settings import Settings
from nsebus.base.settings.loading import to_environment
from nsebus.bus.catalogue import DECODED
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import HEADER
from nsebus.bus.reading import kept_ranges
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.decoder.offline import OfflineDecoder
from nsebus.localstack.supervisor import NSEBUS, running_services
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_decoded

_RATE = 20_000
_WARM_UP_SECONDS, _SECONDS = 3, 12
_QUICK: dict[str, Any] = {"socket.nagle.disable": True, "retry.backoff.ms": 5}
_QUICK_READER = _QUICK | {"fetch.queue.backoff.ms": 5, "fetch.wait.max.ms": 100, "group.id": "bench"}
_SPAWN = multiprocessing.get_context("spawn")


def rows(rig: Rig) -> Iterator[Row]:
    batches = rig.quote_batches[: (_WARM_UP_SECONDS + _SECONDS) * _RATE // PER_BATCH]
    contenders = (lambda: _p99(rig, batches, True), lambda: _p99(rig, batches, False))
    interleaved(2, *contenders)  # until Java has compiled the path of small transactions, it takes a core
    ours, bare = interleaved(rig.runs, *contenders)
    work = "Socket to committed subscriber at 20,000 a second, 99th percentile"
    yield Ratio(work, ours, "a bare plain hop and a bare transactional hop", bare, 1.5, " ms", at_most=True)
    yield Limit("The same", ours, 100, " ms")


def backlog_rows(rig: Rig) -> Iterator[Row]:
    delays = [_p99_beside_a_load(rig) for _ in range(rig.runs)]
    yield Limit(
        f"A live source's 99th percentile, while {rig.quotes:,} quotes of another are loaded",
        delays,
        1000,
        " ms",
    )


def _p99_beside_a_load(rig: Rig) -> float:
    """From the raw topic to a subscriber, at 1,000 quotes a second, until the load is decoded."""
    raws = raws_of(rig.quote_batches)
    with rig.bus() as bus, running_services(bus.settings, ["decode"], ["process"]) as services:
        for source in ("live", "loaded"):
            wait_until_decoded(bus, source, ingest(bus, source, "fo", raws[:1]).stop)
        services.wait_until_healthy(services.children)
        capture = rig.folder / "backlog.bin"
        capture.write_bytes(b"".join(rig.quote_batches))
        command = ["ingest", str(capture), "--feed=fo", "--source=loaded", f"--date={DAY}", "--wait"]
        producer = bus.producer()
        ours, theirs = _SPAWN.Pipe()
        subscriber = _SPAWN.Process(target=_delays_of_live, args=(bus.settings, theirs))
        subscriber.start()
        ours.recv()
        with subprocess.Popen(
            [*NSEBUS, *command], env=to_environment(bus.settings), stdout=subprocess.DEVNULL
        ) as load:
            for receipt, data, _ in takewhile(lambda _: load.poll() is None, raws[1:]):
                header = receipt._replace(ts_recv=now()).pack()
                producer.produce(bus.raw_topic("live"), data, headers=[(HEADER, header)])
                time.sleep(PER_BATCH / 1000)
        producer.flush()
        wait_until_decoded(bus, "live", kept_ranges(bus, [(bus.raw_topic("live"), 0)]).popitem()[1].stop)
        ours.send("end")
        delays: list[int] = ours.recv()
        subscriber.join()
    return quantiles(delays, n=100)[98] / 1000


def _delays_of_live(settings: Settings, pipe: Connection) -> None:
    """It reads one partition, so that its own backlog of the other source's quotes is not what is timed."""
    bus = Bus(settings)
    read = RowReader(DECODED["fo.quote"].schema or {}, ["source", "sequence", "ts_recv"]).read
    delays = []
    with closing(Consumer(bus.connection() | _QUICK_READER)) as consumer:
        consumer.assign([TopicPartition(bus.topic("fo.quote"), 0, 0)])
        pipe.send("ready")
        messages: list[Message] = []
        while messages or not pipe.poll():
            messages = consumer.consume(1000, 0.02)
            quotes = (read(message.value() or b"") for message in messages)
            delays += [
                now() - received
                for source, number, received in quotes
                if source == "live" and number > PER_BATCH
            ]
    pipe.send(delays)


def _p99(rig: Rig, batches: list[bytes], is_ours: bool) -> float:
    with serving(rig.folder) as server, rig.bus(**server.settings) as bus, ExitStack() as stack:

        def spawn(target: Any, *arguments: Any) -> Connection:
            ours, theirs = _SPAWN.Pipe()
            process = _SPAWN.Process(target=target, args=(bus.settings, theirs, *arguments))
            process.start()
            stack.callback(process.kill)
            ours.recv()
            return ours

        subscriber = spawn(_subscribe, len(batches) * PER_BATCH)
        if is_ours:
            services = stack.enter_context(running_services(bus.settings, ["decode"], ["receive", "fo"]))
            services.wait_until_healthy(services.children[:1])
        else:
            spawn(_transactional_hop, batches)
            spawn(_plain_hop, server.port)
        with server.accept() as link:
            sent = _send_paced(link, batches)
            if not subscriber.poll(120):
                raise TimeoutError("the subscriber did not get every quote")
            arrived: list[float] = subscriber.recv()
    delays = [at - sent[number // PER_BATCH] for number, at in enumerate(arrived)]
    return 1000 * quantiles(delays[_WARM_UP_SECONDS * _RATE :], n=100)[98]


def _send_paced(link: socket.socket, batches: list[bytes]) -> list[float]:
    """Gives when each was due, so that a sender that falls behind hides no delay."""
    started = time.monotonic()
    due = [started + number * PER_BATCH / _RATE for number in range(len(batches))]
    for at, batch in zip(due, batches, strict=True):
        time.sleep(max(0, at - time.monotonic()))
        link.sendall(batch)
    return due


def _subscribe(settings: Settings, pipe: Connection, quotes: int) -> None:
    bus, arrived = Bus(settings), [0.0] * quotes
    read = RowReader(DECODED["fo.quote"].schema or {}, ["sequence"]).read
    with closing(Consumer(bus.connection() | _QUICK_READER)) as consumer:
        consumer.assign([TopicPartition(bus.topic("fo.quote"), n, 0) for n in range(settings.partitions)])
        pipe.send("ready")
        while quotes:
            first = consumer.poll(1)
            messages, now = [first, *consumer.consume(1000, 0)] if first else [], time.monotonic()
            for message in messages:
                arrived[read(message.value() or b"")[0] - 1] = now
            quotes -= len(messages)
    pipe.send(arrived)


def _plain_hop(settings: Settings, pipe: Connection, port: int) -> None:
    bus, rest = Bus(settings), b""
    producer = Producer(bus.connection() | _QUICK | {"enable.idempotence": True})
    with socket.create_connection(("127.0.0.1", port)) as link:
        link.sendall(b"login")
        pipe.send("ready")
        while data := link.recv(1 << 18):
            batches, rest = BIG_ENDIAN.split(rest + data)
            for batch in batches:
                producer.produce(bus.raw_topic("fo"), batch)
            producer.poll(0)


def _transactional_hop(settings: Settings, pipe: Connection, batches: list[bytes]) -> None:
    """Decodes nothing: each batch's records are ready. It commits as often as the decoder does."""
    bus, decoder = Bus(settings), OfflineDecoder(settings, "fo")
    ready = [[], *(list(decoder.outputs([raw])) for raw in raws_of(batches))]  # the login reply comes first
    producer = Producer(bus.connection() | _QUICK | {"transactional.id": bus.topic("bare"), "linger.ms": 20})
    producer.init_transactions(30)
    consumer = Consumer(bus.connection() | _QUICK_READER | {"enable.auto.commit": False})
    consumer.assign([TopicPartition(bus.raw_topic("fo"), 0, 0)])
    pipe.send("ready")
    while first := consumer.poll():
        began = time.monotonic()
        producer.begin_transaction()
        for message in (first, *consumer.consume(1000, 0)):
            for output in ready[message.offset() or 0]:
                producer.produce(*output)
        position = consumer.position(consumer.assignment())
        producer.send_offsets_to_transaction(position, consumer.consumer_group_metadata())
        producer.commit_transaction()
        time.sleep(max(0, began + settings.decoder.commit_interval_ms / 1000 - time.monotonic()))
