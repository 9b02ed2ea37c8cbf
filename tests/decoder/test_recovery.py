"""A decoder on a real broker, after something has gone wrong with its input or its checkpoints."""

import json
from contextlib import contextmanager
from datetime import timedelta
from threading import Thread
from unittest.mock import Mock

import pytest
from confluent_kafka import TopicPartition

from chaos.rig.slow_link import slow_link
from nsebus.base.errors import SetupError
from nsebus.bus.checkpoints import GENERATION_STRIDE, Checkpoint, Position, read_decoded
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import HEADER
from nsebus.core.provision import provision
from nsebus.decoder.commit_policy import CommitPolicy
from nsebus.decoder.consumer import Skipping
from nsebus.decoder.resuming import NEVER_DECODED, RawTopic, resume
from nsebus.decoder.worker import DecoderWorker
from nsebus.diagnostics.status.gathering import gather
from nsebus.diagnostics.status.problems import problems_in
from nsebus.runtime.service import Lifecycle
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_decoded
from tests.support.feeds import DAY, Decoded, batch, file, quote
from tests.support.processes import committed, wait_until
from tests.support.records import publish


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("nsebus.decoder.worker.gc", Mock())  # its tuning would outlast the test
    monkeypatch.setattr("nsebus.decoder.consumer._RETRY_SECONDS", 0.5)


@contextmanager
def decoding(bus, **skipping):
    lifecycle = Lifecycle()
    thread = Thread(target=DecoderWorker(Bus(bus.settings), lifecycle, Skipping(**skipping)).run)
    thread.start()
    try:
        yield
    finally:
        lifecycle.stopping.set()
        thread.join()


def load(bus, source, *numbers, day=DAY, wait=True):
    end = ingest(bus, source, "fo", [batch(quote(n, symbol=f"S{n}"), day=day) for n in numbers]).stop
    if wait:
        wait_until(lambda: read_decoded(bus, source).offset >= end)


def numbers(bus, source):
    return sorted(each["sequence"] for each in committed(bus, "fo.quote") if each["source"] == source)


def delete(bus, name):
    bus.admin.delete_topics([bus.topic(name)])[bus.topic(name)].result()
    wait_until(lambda: name not in bus.partition_counts())


def test_expired_input_and_a_newer_header_hold_up_their_own_source_until_a_person_accepts_it(
    bus, monkeypatch
):
    load(bus, "old", 1, 2, 3, wait=False)
    for deleted in bus.admin.delete_records([TopicPartition(bus.raw_topic("old"), 0, 2)]).values():
        deleted.result()
    load(bus, "new", 1, wait=False)
    producer = bus.producer()
    producer.produce(bus.raw_topic("new"), b"?", headers=[(HEADER, json.dumps({"version": 2}))])
    producer.flush()
    load(bus, "new", 2, wait=False)
    with decoding(bus):
        wait_until(lambda: read_decoded(bus, "old").waiting and read_decoded(bus, "new").waiting)
        load(bus, "fo", 1, 2)
        said = "\n".join(problems_in(gather(bus)))
        monkeypatch.setattr("nsebus.transfer.waiting._BLOCKED_SECONDS", 0)
        with pytest.raises(SetupError, match="old waits"):
            wait_until_decoded(bus, "old", 3)
    assert "old: not being decoded: offsets 0 to 1" in said and "--skip-expired" in said
    assert "new: not being decoded: at offset 1" in said and "upgrade" in said and "--skip-newer" in said
    assert [numbers(bus, source) for source in ("old", "new", "fo")] == [[], [1], [1, 2]]
    with decoding(bus), decoding(bus, expired=True, newer=True):  # the first follows the second's word
        wait_until(lambda: read_decoded(bus, "old") == read_decoded(bus, "new") == (3, None))
    assert [numbers(bus, source) for source in ("old", "new")] == [[3], [1, 2]]
    assert [(gap["source"], gap["first"], gap["last"]) for gap in committed(bus, "gap")] == [("old", 1, 2)]
    assert [letter["data"] for letter in committed(bus, "dead-letter")] == [b"?"]


def test_a_raw_topic_that_is_made_again_is_decoded_from_its_start(bus):
    with decoding(bus):
        load(bus, "scratch", 1, 2)
    delete(bus, "raw.scratch")
    load(bus, "scratch", 3, 4, 2, 5, wait=False)  # longer than before, so the old position looks good
    with decoding(bus):
        load(bus, "scratch", 6)
        delete(bus, "raw.scratch")
        load(bus, "scratch", 7)
    quotes = sorted((each["sequence"], each["raw_offset"]) for each in committed(bus, "fo.quote"))
    assert [divmod(raw_offset, GENERATION_STRIDE) for _, raw_offset in quotes] == [
        *((0, 0), (0, 1)),
        *((1, 0), (1, 1), (1, 3), (1, 4)),
        (2, 0),
    ]


def test_lost_checkpoints_publish_nothing_twice_and_old_dates_are_still_filled(bus):
    later = [batch(quote(1), day=DAY + timedelta(days)) for days in range(1, 10)]
    with decoding(bus):
        load(bus, "fo", 1, 2, 5, 6)
        end = ingest(bus, "fo", "fo", later).stop
        wait_until_decoded(bus, "fo", end)
    delete(bus, "internal.checkpoints")
    provision(bus)
    with decoding(bus):
        load(bus, "fo", 2, 3)
        wait_until_decoded(bus, "fo", ingest(bus, "fo", "fo", later).stop)
    with decoding(bus):  # the first date's state is now only on Kafka
        load(bus, "fo", 3, 4, 5)
    assert numbers(bus, "fo") == [*[1] * 10, 2, 3, 4, 5, 6]
    assert [gap["state"] for gap in committed(bus, "gap")] == ["OPEN", "FILLED", "FILLED"]
    assert committed(bus, "dead-letter") == []


def test_a_file_that_was_half_decoded_when_the_checkpoints_were_lost_is_finished(bus):
    symbols = [f"S{number}" for number in range(40)]
    rows = "".join(f"CS,{symbol},EQ,N,1,1,1,1,1,1,1,1\n" for symbol in symbols)
    raws = file("USER_11112024_153000.csv", rows.encode(), feed="stockwise")
    ingest(bus, "stockwise", "stockwise", raws)
    publish(bus, "stockwise.eod", Decoded(raws).of("stockwise.eod")[:25])
    with decoding(bus):
        wait_until_decoded(bus, "stockwise", ingest(bus, "stockwise", "stockwise", raws).stop)
    assert sorted(row["symbol"] for row in committed(bus, "stockwise.eod")) == sorted(symbols)


def test_a_transaction_that_outlasts_its_time_over_a_slow_link_gets_through(
    make_bus, kafka, monkeypatch, capsys
):
    bus = make_bus(partitions=16)
    monkeypatch.setattr("nsebus.decoder.commit_policy.TIMEOUT_SECONDS", 1.5)  # 32 partitions take 2.2 s
    load(bus, "fo", *range(1, 101), wait=False)
    with slow_link(kafka, 0.07) as servers:
        far = bus.settings.kafka.model_copy(update={"bootstrap_servers": servers})
        with decoding(Bus(bus.settings.model_copy(update={"kafka": far}))):
            wait_until(lambda: read_decoded(bus, "fo").offset == 100)
    assert numbers(bus, "fo") == list(range(1, 101))


def test_a_transaction_grows_with_the_partitions_up_to_a_bound():
    assert [CommitPolicy(n).max_outputs for n in (1, 8, 48, 256)] == [60_000, 60_000, 144_000, 150_000]


def test_the_limits_widen_after_a_timeout_and_return_when_commits_are_quick():
    policy = CommitPolicy(8)
    policy.failed(0.3)
    assert (policy.timeout_seconds, policy.max_outputs) == (10, 60_000)
    policy.failed(10)
    policy.committed(25)
    assert (policy.timeout_seconds, policy.max_outputs) == (40, 15_000)
    policy.committed(1), policy.committed(1)
    assert (policy.timeout_seconds, policy.max_outputs) == (10, 60_000)


def test_workers_agree_on_a_new_topics_generation_whichever_finds_it_first():
    topic, state = RawTopic("raw", "new", range(50)), NEVER_DECODED.state
    behind = Checkpoint(Position(7), state, "old", generation=1)
    for other in (Checkpoint(Position(9), state, "old", 1), Checkpoint(Position(3), state, "new", 2)):
        start = resume(topic, {0: behind}, lambda other=other: [behind, other], skip_expired=False).start
        assert (start.position.offset, start.generation, start.topic_id) == (0, 2, "new")
