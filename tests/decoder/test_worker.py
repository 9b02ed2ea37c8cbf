"""Decoder processes on a real broker."""

import gzip
import itertools
import signal
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest
from confluent_kafka import KafkaError, KafkaException, Producer

from nsebus.bus.checkpoints import read_decoded
from nsebus.bus.reading import read_topic
from nsebus.codec.encoding import encode_snapshot
from nsebus.core.groups import decoder_shards
from nsebus.decoder.offline import OfflineDecoder
from nsebus.decoder.worker import DecoderWorker
from nsebus.feeds import snapshot
from nsebus.runtime.service import Lifecycle
from nsebus.simulator.days.fo import fo_day
from nsebus.transfer.ingest import ingest
from tests.support.feeds import DAY, batch, file, quote, raw
from tests.support.processes import committed, wait_until


@pytest.fixture(scope="module")
def faulty_day():
    """With a lost batch, a late one, a repeated one and a broken one."""
    raws = [raw(b.data) for b in fo_day(DAY, 3, contracts=300, quotes=12_000).batches]
    raws[90], raws[400] = raws[400], raws[90]
    raws[200] = raws[199]
    raws[300] = raw(raws[300].data[:-9])
    return raws


def wait_for_offset(bus, source, offset):
    wait_until(lambda: read_decoded(bus, source).offset >= offset, what=f"offset {offset}")


def on_topics(bus, topics):
    partitions = defaultdict(list)
    for topic in topics:
        for message in read_topic(bus, topic):
            partitions[topic, message.partition()].append((message.key(), message.value()))
    return partitions


def assert_decoded_once_in_order(bus, source, raws):
    expected = defaultdict(list)
    for topic, value, key, partition in OfflineDecoder(bus.settings, source).outputs(raws):
        expected[topic, partition].append((key, value))
    assert on_topics(bus, {topic for topic, _ in expected}) == expected


def test_one_decoder(bus, nsebus, faulty_day):
    decoder = nsebus.start("decode", bus=bus)
    wait_until(lambda: decoder_shards(bus) == [3])
    wait_for_offset(bus, "fo", ingest(bus, "fo", "fo", faulty_day).stop)  # a raw topic that is new to it
    assert_decoded_once_in_order(bus, "fo", faulty_day)
    decoder.terminate()
    assert decoder.wait() == 0


@pytest.mark.parametrize(
    "fault", [signal.SIGKILL, pytest.param(signal.SIGSTOP, marks=pytest.mark.slow)], ids=["killed", "paused"]
)
def test_three_decoders_give_the_same_though_one_fails_in_mid_stream(bus, nsebus, faulty_day, fault):
    decoders = [nsebus.start("decode", bus=bus) for _ in range(3)]
    wait_until(lambda: decoder_shards(bus) == [1, 1, 1])
    third = len(faulty_day) // 3
    wait_for_offset(bus, "fo", ingest(bus, "fo", "fo", faulty_day[:third]).stop)
    ingest(bus, "fo", "fo", faulty_day[third : 2 * third])
    decoders[0].send_signal(fault)
    wait_until(lambda: sorted(decoder_shards(bus)) == [1, 2])
    wait_for_offset(bus, "fo", 2 * third)
    decoders[0].send_signal(signal.SIGCONT)  # a paused one wakes believing that it still owns its shard
    wait_for_offset(bus, "fo", ingest(bus, "fo", "fo", faulty_day[2 * third :]).stop)
    assert_decoded_once_in_order(bus, "fo", faulty_day)


def test_commits_that_fail_while_a_backlog_is_decoded_lose_and_double_nothing(bus, faulty_day, monkeypatch):
    numbers, never_made, unanswered = itertools.count(), 3, 8

    class Failing(Producer):
        def commit_transaction(self, seconds):
            if (number := next(numbers)) != never_made:
                super().commit_transaction(seconds)
            if number in (never_made, unanswered):
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))

    end, lifecycle = ingest(bus, "fo", "fo", faulty_day).stop, Lifecycle()
    monkeypatch.setattr("nsebus.bus.cluster.Producer", Failing)
    monkeypatch.setattr("nsebus.decoder.commit_policy.MAX_OUTPUTS", 500)
    monkeypatch.setattr("nsebus.decoder.worker.gc", Mock())  # its tuning would outlast the test
    with ThreadPoolExecutor() as pool:
        running = pool.submit(DecoderWorker(bus, lifecycle).run)
        try:
            wait_for_offset(bus, "fo", end)
        finally:
            lifecycle.stopping.set()
        running.result()
    assert next(numbers) > unanswered + 1
    assert_decoded_once_in_order(bus, "fo", faulty_day)


def test_a_restarted_decoder_rereads_its_master_and_half_sent_files(bus, nsebus):
    master = b"".join(
        encode_snapshot(7, snapshot.SECURITY, {"token": n, "symbol": f"S{n}", "series": "EQ"})
        for n in range(5000)
    )
    quotes = b"".join(encode_snapshot(5, snapshot.QUOTE, {"token": n}) for n in range(0, 5000, 50))
    chunks = file("Securities.dat", master)
    stages = [chunks[:1], chunks[1:], file("1.mkt.gz", gzip.compress(quotes))]
    for stage in stages:
        end = ingest(bus, "snapshot", "snapshot", stage).stop
        decoder = nsebus.start("decode", bus=bus)
        wait_for_offset(bus, "snapshot", end)
        decoder.terminate()
        decoder.wait()
    assert_decoded_once_in_order(bus, "snapshot", [raw for stage in stages for raw in stage])
    assert {record["instrument"] for record in committed(bus, "snapshot.quote")} >= {"S0-EQ", "S4950-EQ"}


def test_a_foreign_record_on_the_raw_topic_is_a_dead_letter(bus, nsebus):
    ingest(bus, "fo", "fo", [batch(quote(1))])
    producer = bus.producer()
    producer.produce(bus.raw_topic("fo"), b"hello")
    producer.flush()
    end = ingest(bus, "fo", "fo", [batch(quote(2))]).stop
    nsebus.start("decode", bus=bus)
    wait_for_offset(bus, "fo", end)
    assert [(letter["reason"], letter["data"]) for letter in committed(bus, "dead-letter")] == [
        ("BAD_FRAME", b"hello")
    ]
    assert [record["sequence"] for record in committed(bus, "fo.quote")] == [1, 2]
