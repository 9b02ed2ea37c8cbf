"""Puts hand-made records on a real broker, for tests of what reads them."""

import io
from contextlib import contextmanager
from datetime import date
from decimal import Decimal

import fastavro
from confluent_kafka import TopicPartition

from nsebus.base.clock import now, to_datetime
from nsebus.base.naming import partition_of
from nsebus.base.settings import Settings
from nsebus.bus.catalogue import catalogue
from nsebus.bus.raw import HEADER

TOPICS = catalogue(Settings())
DAY = date(2024, 11, 11)
NAMES = [f"STOCK{n}28NOV24FUT" for n in range(6)]


def blank(topic):
    """The record whose every field is null, empty or zero."""
    return fastavro.schemaless_reader(io.BytesIO(bytes(4000)), TOPICS[topic].schema)


def quotes(count, first=1, **fields):
    """Numbered in `sequence`, and spread over NAMES."""
    common = {"source": "fo", "trade_date": DAY, "ts_recv": to_datetime(now())}
    return [
        common | {"sequence": n, "instrument": NAMES[n % len(NAMES)], "last_price": Decimal(n) / 20} | fields
        for n in range(first, first + count)
    ]


def send(bus, producer, topic, records):
    """A record's `key` is its Kafka key, if not its instrument; with `tombstone` it has no value."""
    busy, empty = TOPICS[topic].partitioned, blank(topic)
    for record in records:
        name = record.get("instrument", "")
        value = None if record.get("tombstone") else bus.schemas.write(topic, empty | record)
        partition = partition_of(name, bus.settings.partitions) if busy else 0
        producer.produce(bus.topic(topic), value, record.get("key", name), partition)
    assert not producer.flush(60)


def publish(bus, topic, records):
    send(bus, bus.producer(), topic, records)


def publish_raw(bus, source, raws):
    producer = bus.producer()
    for raw in raws:
        producer.produce(bus.raw_topic(source), raw.data, headers={HEADER: raw.receipt.pack()})
    assert not producer.flush(60)


@contextmanager
def transaction(bus, *, aborted=False):
    producer = bus.producer({"transactional.id": bus.topic("test")})
    producer.init_transactions(60)
    producer.begin_transaction()
    yield producer
    (producer.abort_transaction if aborted else producer.commit_transaction)(60)


def expire(bus, topic, before):
    """Deletes each partition's records before that offset, as retention would."""
    partitions = [TopicPartition(bus.topic(topic), n, before) for n in range(bus.partition_counts()[topic])]
    for outcome in bus.admin.delete_records(partitions).values():
        outcome.result()
