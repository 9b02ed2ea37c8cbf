"""No producer loses its first records when the broker refuses them once."""

import threading
from contextlib import closing
from datetime import date

import pytest

from nsebus.base.clock import now
from nsebus.bus.raw import CHUNK_BYTES, Raw, Receipt
from nsebus.bus.reading import read_topic
from nsebus.core.first_writes import KNOWN_SECONDS, FirstWrites
from nsebus.core.jobs import MARKETS
from nsebus.core.provision import ensure_raw_topic
from nsebus.core.transactions import TransactionalProducer
from nsebus.processors.kafka import KafkaWriter
from nsebus.processors.state import from_records, to_records
from nsebus.receiver.producer import SpoolProducer
from nsebus.receiver.spool.queue import Spool
from nsebus.receiver.spool.segment import Entry
from nsebus.receiver.status import ReceiverStatus
from nsebus.transfer.ingest import ingest
from tests.support.processes import wait_until
from tests.support.refusing import refusing_first_write

RECEIPT = Receipt("fo", date(2024, 11, 11), 1, "test")
LARGE = [bytes([number]) * CHUNK_BYTES for number in range(4)]
"""Each fills a request of its own."""


def first_bytes(bus, topic):
    return [message.value()[0] for message in read_topic(bus, bus.topic(topic))]


def test_a_producer_with_the_usual_five_requests_in_flight_does_lose_them(bus):
    """If this fails, the broker or the client has been mended, and the other tests here prove nothing."""
    assert first_bytes(bus, "gap") == []  # this waits for the leader, which would refuse the others too
    with refusing_first_write(bus, "gap") as relayed:
        producer, errors = relayed.producer({"max.in.flight": 5}), []
        for value in LARGE:
            producer.produce(bus.topic("gap"), value, on_delivery=lambda error, _: errors.append(error))
        producer.flush(60)
    assert errors == [None] * 4
    assert first_bytes(bus, "gap") in ([1, 2, 3], [2, 3], [3])


@pytest.mark.parametrize("option", ["max.in.flight", "max.in.flight.requests.per.connection"])
def test_no_option_brings_that_back(make_bus, option):
    bus = make_bus(kafka={"options": {option: 5}})
    with refusing_first_write(bus, "gap") as relayed:
        producer = relayed.producer()
        for value in LARGE:
            producer.produce(bus.topic("gap"), value)
        producer.flush(60)
    assert first_bytes(bus, "gap") == [0, 1, 2, 3]


@pytest.mark.parametrize("entries", [[LARGE], [LARGE[:1], LARGE[1:]]], ids=["one read", "two reads"])
def test_the_receiver(bus, tmp_path, entries):
    stopping = threading.Event()
    with closing(Spool(tmp_path / "spool")) as spool, refusing_first_write(bus, "raw.fo") as relayed:
        for frames in entries:
            spool.append(Entry(RECEIPT.pack(), frames))
        publisher = SpoolProducer(relayed, spool, ReceiverStatus(bus.settings, "fo", "test", now))
        thread = threading.Thread(target=publisher.run, args=(stopping,), daemon=True)
        thread.start()
        try:
            wait_until(lambda: not spool.depth)
        finally:
            stopping.set()
            thread.join()
    assert first_bytes(bus, "raw.fo") == [0, 1, 2, 3]


def test_ingest(bus):
    ensure_raw_topic(bus, "fo", "fo")
    with refusing_first_write(bus, "raw.fo") as relayed:
        assert ingest(relayed, "fo", "fo", [Raw(RECEIPT, value) for value in LARGE]) == range(4)
    assert first_bytes(bus, "raw.fo") == [0, 1, 2, 3]


def test_the_decoder_on_a_partition_that_it_comes_to_later(bus):
    with refusing_first_write(bus, "gap") as relayed:
        transactions = TransactionalProducer(relayed, "decoder", 30)
        for topic in ("dead-letter", "gap"):
            outputs = [(bus.topic(topic), value, b"fo", 0) for value in LARGE]
            transactions.begin()
            transactions.send(outputs)
            transactions.commit()
            transactions.wait()
    assert first_bytes(bus, "gap") == [0, 1, 2, 3]


def test_a_processors_outputs(bus):
    with refusing_first_write(bus, "latest") as relayed:
        writer = KafkaWriter(relayed, "test")
        writer.send(0, [("latest", "key", value) for value in LARGE])
        writer.commit()
        writer.wait()
    assert first_bytes(bus, "latest") == [0, 1, 2, 3]


def test_a_processors_state(bus):
    parts = {"all": b"".join(LARGE)}
    with refusing_first_write(bus, MARKETS.state.name) as relayed:
        writer = KafkaWriter(relayed, "test")
        writer.send_and_locate(0, [(MARKETS.state.name, *each) for each in to_records(parts)])
        writer.commit()
        writer.wait()
    saved = {each.key().decode(): each.value() for each in read_topic(bus, bus.topic(MARKETS.state.name))}
    assert from_records(saved) == parts


def test_only_a_first_record_travels_alone_until_the_partition_may_have_forgotten_the_producer():
    writes = FirstWrites()
    a1, a2, b1, b2 = (("quote", b"%d" % n, b"key", partition) for partition in (0, 1) for n in (1, 2))
    assert writes.split([a1, a2], 0) == ([a1], [a2])
    assert writes.split([a1, b1, a2, b2], 1) == ([b1], [a1, a2, b2])
    assert writes.split([a1, a2], KNOWN_SECONDS) == ([], [a1, a2])
    assert writes.split([a1, b1, b2], KNOWN_SECONDS + 2) == ([b1], [a1, b2])
