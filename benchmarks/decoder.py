"""Decoder processes, from the raw topic to committed Avro."""

import json
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import psutil
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.cimpl import NewTopic

from benchmarks.report import Ratio, Row, interleaved
from benchmarks.rig import PER_BATCH, QUIX_PYTHON, Rig, raws_of
from benchmarks.transcoding import baseline_job, fo_baseline
from nsebus.base.settings import Settings
from nsebus.bus.catalogue import CHECKPOINTS
from nsebus.bus.checkpoints import Checkpoint
from nsebus.bus.cluster import Bus
from nsebus.bus.groups import decoder_shards
from nsebus.bus.provision import ensure_raw_topic
from nsebus.bus.reading import read_topic
from nsebus.decoder.offline import OfflineDecoder
from nsebus.localstack.supervisor import running_services
from nsebus.transfer.ingest import ingest

_QUIX_QUOTES = 200_000
_TRANSACTION = 60_000


class Run(NamedTuple):
    rate: float
    cpu_seconds: float
    """Of one decoder: the mean, if there are several."""


def rows(rig: Rig) -> Iterator[Row]:
    raws = raws_of(rig.quote_batches)
    ready = [
        (value, key, partition) for _, value, key, partition in OfflineDecoder(Settings(), "fo").outputs(raws)
    ]
    _run(rig, 1, expected=[value for value, _, _ in ready])  # this also warms the broker up
    alone: list[Run] = []

    def one() -> float:
        alone.append(_run(rig, 1))
        return alone[-1].rate

    ours, quix, limit, half, quarter = interleaved(
        rig.runs,
        one,
        lambda: _quix(rig),
        lambda: _bare(rig, ready),
        lambda: _run(rig, 2).cpu_seconds,
        lambda: _run(rig, 4).cpu_seconds,
    )
    whole = [run.cpu_seconds for run in alone]
    yield Ratio("One decoder, raw topic to committed Avro", ours, "Quix Streams, exactly-once", quix, 15)
    yield Ratio("The same", ours, "a bare transactional `produce()` loop", limit, 0.4)
    yield Ratio(
        "CPU of a decoder with half of the shards", half, "one with all", whole, 0.7, " s", at_most=True
    )
    yield Ratio("CPU of a decoder with a quarter", quarter, "one with all", whole, 0.55, " s", at_most=True)


def _run(rig: Rig, decoders: int, expected: list[bytes] | None = None) -> Run:
    """The decoders are paused while the raw topic fills, so that the clock starts with all of it waiting."""
    with rig.bus() as bus, running_services(bus.settings, *[["decode"]] * decoders) as services:
        ensure_raw_topic(bus, "fo", "fo")
        while decoder_shards(bus) != [bus.settings.partitions // decoders] * decoders:
            services.check()
            time.sleep(0.1)
        raws = raws_of(rig.quote_batches)
        with closing(bus.consumer()) as checkpoints:
            _await_checkpoints(bus, checkpoints, ingest(bus, "fo", "fo", raws[:1]).stop)
            processes = [psutil.Process(child.process.pid) for child in services.children if child.process]
            for process in processes:
                process.suspend()
            end = ingest(bus, "fo", "fo", raws[1:]).stop
            cpu, started = mean(sum(p.cpu_times()[:2]) for p in processes), time.perf_counter()
            for process in processes:
                process.resume()
            _await_checkpoints(bus, checkpoints, end)
            run = Run(
                rig.quotes / (time.perf_counter() - started),
                mean(sum(p.cpu_times()[:2]) for p in processes) - cpu,
            )
        if expected:
            _check(bus, bus.topic("fo.quote"), expected)
    return run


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


def _quix(rig: Rig) -> float:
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
        job = json.dumps(baseline_job("fo") | places | {"batches": len(raws)})
        rate = float(subprocess.check_output([QUIX_PYTHON, script, job], timeout=600))
        _check(bus, output, [value for _, value in fo_baseline(raws)])
    return rate
