"""Decoder processes, from the raw topic to committed Avro."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.cimpl import NewTopic

from benchmarks.report import Figure, Ratio, Row, interleaved
from benchmarks.rig import PER_BATCH, QUIX_PYTHON, Rig, raws_of
from benchmarks.transcoding import baseline_job, fo_baseline
from benchmarks.workers import Run, Stopwatch, processes_of
from chaos.rig.slow_link import slow_link
from nsebus.base.settings import Settings
from nsebus.bus.catalogue import CHECKPOINTS
from nsebus.bus.checkpoints import Checkpoint
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Raw
from nsebus.bus.reading import read_topic
from nsebus.core.groups import decoder_shards
from nsebus.core.provision import ensure_raw_topic
from nsebus.decoder.offline import OfflineDecoder
from nsebus.localstack.supervisor import running_services
from nsebus.transfer.ingest import ingest

_QUIX_QUOTES = 200_000
_TRANSACTION = 60_000


def rows(rig: Rig) -> Iterator[Row]:
    raws = raws_of(rig.quote_batches)
    ready = [
        (value, key, partition) for _, value, key, partition in OfflineDecoder(Settings(), "fo").outputs(raws)
    ]
    with rig.bus() as bus:  # this also warms the broker up
        run(bus, raws)
        _check(bus, bus.topic("fo.quote"), [value for value, _, _ in ready])
    whole: list[float] = []

    def one() -> float:
        seconds, cpu_seconds = _run(rig, 1)
        whole.append(cpu_seconds)
        return rig.quotes / seconds

    ours, quix, quix_compiled, limit, half, quarter = interleaved(
        rig.runs,
        one,
        lambda: _quix(rig, transcoder=False),
        lambda: _quix(rig, transcoder=True),
        lambda: _bare(rig, ready),
        lambda: _run(rig, 2).cpu_seconds,
        lambda: _run(rig, 4).cpu_seconds,
    )
    work = "One decoder, raw topic to committed Avro"
    yield Ratio(work, ours, "Quix Streams, exactly-once, with struct and fastavro", quix, 15)
    yield Figure.of("The same", ours, "Quix Streams calling the transcoder of nsebus", quix_compiled, "/s")
    yield Ratio("The same", ours, "a bare transactional `produce()` loop", limit, 0.4)
    yield Ratio("CPU of each of two decoders", half, "one alone", whole, 0.62, " s", at_most=True)
    yield Ratio("CPU of each of four decoders", quarter, "one alone", whole, 0.42, " s", at_most=True)


def slow_link_rows(rig: Rig) -> Iterator[Row]:
    def rate(partitions: int, round_trip: float) -> float:
        with rig.bus(partitions=partitions) as bus, slow_link(bus.servers, round_trip) as far:
            return rig.quotes / run(bus, raws_of(rig.quote_batches), servers=far).seconds

    rate(8, 0)  # warms the broker up
    for partitions, round_trip, target in ((8, 0.002, 0.8), (48, 0.02, 0.5)):
        far, near = interleaved(rig.runs, partial(rate, partitions, round_trip), partial(rate, partitions, 0))
        work = f"A decoder with {partitions} partitions and a round trip of {round_trip * 1000:g} ms"
        yield Ratio(work, far, "the same with none", near, target)


def _run(rig: Rig, decoders: int) -> Run:
    with rig.bus() as bus:
        return run(bus, raws_of(rig.quote_batches), decoders)


def run(bus: Bus, raws: list[Raw], decoders: int = 1, servers: str | None = None) -> Run:
    """The decoders are paused while the raw topic fills, so that the clock starts with all of it waiting."""
    kafka = bus.settings.kafka.model_copy(update={"bootstrap_servers": servers or bus.servers})
    with running_services(
        bus.settings.model_copy(update={"kafka": kafka}), *[["decode"]] * decoders
    ) as services:
        ensure_raw_topic(bus, "fo", "fo")
        while decoder_shards(bus) != [bus.settings.partitions // decoders] * decoders:
            services.check()
            time.sleep(0.1)
        with closing(bus.consumer()) as checkpoints:
            # A decoder that finds raw records and no checkpoint waits for every open transaction.
            _await_checkpoints(bus, checkpoints, 0)
            _await_checkpoints(bus, checkpoints, ingest(bus, "fo", "fo", raws[:1]).stop)
            for process in processes_of(services):
                process.suspend()
            end = ingest(bus, "fo", "fo", raws[1:]).stop
            stopwatch = Stopwatch(services)
            for process in processes_of(services):
                process.resume()
            _await_checkpoints(bus, checkpoints, end)
            return stopwatch.read()


def _await_checkpoints(bus: Bus, consumer: Consumer, offset: int) -> None:
    behind = set(range(bus.settings.partitions))
    if not consumer.assignment():
        consumer.assign(
            [TopicPartition(bus.topic(CHECKPOINTS.name), shard, OFFSET_BEGINNING) for shard in behind]
        )
    while behind:
        message = consumer.poll(120)
        if message is None:
            raise TimeoutError("the decoders stopped committing")
        if not message.error() and Checkpoint.unpack(message.value() or b"").position.offset >= offset:
            behind.discard(message.partition() or 0)


def _check(bus: Bus, topic: str, expected: list[bytes]) -> None:
    if sorted(message.value() or b"" for message in read_topic(bus, topic)) != sorted(expected):
        raise RuntimeError(f"{topic} does not hold the records that it should")


def _bare(rig: Rig, ready: list[tuple[bytes, bytes, int]]) -> float:
    with rig.bus() as bus:
        topic, records = bus.topic("fo.quote"), iter(ready)
        options = {
            "transactional.id": topic,
            "linger.ms": 20,
            "retry.backoff.ms": 5,
            "socket.nagle.disable": True,
        }
        producer = Producer(bus.connection() | options)
        producer.init_transactions(30)
        producer.list_topics(topic)
        produce, started = producer.produce, time.perf_counter()
        for _ in range(0, len(ready), _TRANSACTION):
            producer.begin_transaction()
            for value, key, partition in islice(records, _TRANSACTION):
                produce(topic, value, key, partition)
            producer.commit_transaction()
        return len(ready) / (time.perf_counter() - started)


def _quix(rig: Rig, *, transcoder: bool) -> float:
    raws = raws_of(rig.quote_batches[: _QUIX_QUOTES // PER_BATCH])
    with rig.bus() as bus:
        ingest(bus, "fo", "fo", raws)
        output = bus.topic("quix")
        bus.admin.create_topics([NewTopic(output, bus.settings.partitions)])[output].result()
        places = {
            "servers": bus.servers,
            "input": bus.raw_topic("fo"),
            "output": output,
            "folder": str(rig.folder),
        }
        script = Path(__file__).with_name("decoder_baselines") / "quix_decoder.py"
        path = sys.path if transcoder else []
        job = json.dumps(baseline_job("fo") | places | {"batches": len(raws), "path": path})
        rate = float(subprocess.check_output([QUIX_PYTHON, script, job], timeout=600))
        _check(bus, output, [value for _, value in fo_baseline(raws)])
    return rate
