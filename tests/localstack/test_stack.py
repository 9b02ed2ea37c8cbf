"""`up`, with a broker of its own, through crashes; and NSE's real files read back by Confluent's client."""

import json
import os
import urllib.error
import urllib.request
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pytest
from confluent_kafka import Consumer
from confluent_kafka.admin import NewTopic
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

from nsebus.base.addresses import Addresses
from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import kept_ranges, read_topic
from nsebus.localstack.children import recorded_processes
from nsebus.localstack.stack import stop_stack
from nsebus.runtime.ports import free_port
from nsebus.transfer.waiting import wait_until_decoded
from tests.deploy.outside import fetch
from tests.support.feeds import batch, quote
from tests.support.processes import committed, wait_until


@pytest.fixture
def stopped_afterwards():
    yield
    stop_stack()


RECEIVER = '[sources.snapshot]\nfolder = "drop"\n'
MARKER_BYTES = 78


def up(nsebus, *options, **more):
    done = nsebus.run("up", "--detach", *options, **more)
    assert done.returncode == 0, done.stderr
    return dict(line.split(None, 1) for line in done.stdout.splitlines())


def begun(bus, topic, timeout_ms):
    """A producer whose open transaction has written to both partitions."""
    producer = bus.producer({"transactional.id": topic, "transaction.timeout.ms": timeout_ms})
    bus.admin.create_topics([NewTopic(topic, 2)])[topic].result()
    producer.init_transactions(60)
    producer.begin_transaction()
    for partition in (0, 1):
        producer.produce(topic, b"record", partition=partition)
    assert not producer.flush(60)
    return producer


def test_up_follows_its_settings_and_resumes_after_any_crash(nsebus, home, stopped_afterwards):
    def ingest_and_count(number):
        Path("feed.bin").write_bytes(batch(*map(quote, range(1, number + 1))).data)
        assert nsebus.run("ingest", "feed.bin", "--feed", "fo", "--wait").returncode == 0
        return len(committed(Bus(load_settings()), "fo.quote"))

    def replaced():
        return {name for name, process in recorded_processes(home).items() if process != first[name]}

    Path("drop").mkdir()
    config, ports = Path("live.toml"), (free_port(), free_port())
    config.write_text(f'prefix = "live"\npartitions = 2\n{RECEIVER}')
    shown = up(nsebus, "--config", config, "--kafka-port", ports[0], "--registry-port", ports[1])
    assert (shown["Kafka"], shown["Schemas"]) == (f"127.0.0.1:{ports[0]}", f"http://127.0.0.1:{ports[1]}")
    assert ingest_and_count(2) == 2  # without --config
    wait_until(lambda: json.loads(fetch(f"{shown['Gateway']}/v1/latest"))["records"])
    first, bus = recorded_processes(home), Bus(load_settings())

    config.write_text(f"{config.read_text()}[calendar]\nholidays = [2024-11-15]")
    assert (up(nsebus)["Restarted"], replaced()) == ("process, archive", {"process", "archive"})
    first["registry"].kill()
    wait_until(lambda: "registry" in replaced())

    # One transaction is committed but loses a marker, as Kafka's crash can make it. One is left open.
    begun(bus, "live.committed", 60_000).commit_transaction(60)
    wait_until(lambda: kept_ranges(bus, [("live.committed", 1)])["live.committed", 1].stop == 2)
    producer = begun(bus, "live.open", 3000)
    for name, process in sorted(recorded_processes(home).items(), reverse=True):
        if name != "receive-snapshot":
            process.kill()
    wait_until(lambda: recorded_processes(home).keys() == {"receive-snapshot"})
    del producer
    (log,) = home.glob("kafka/data/live.committed-1/*.log")
    os.truncate(log, log.stat().st_size - MARKER_BYTES)

    assert up(nsebus)["Kafka"] == shown["Kafka"]
    assert "receive-snapshot" in recorded_processes(home).keys() - replaced()
    assert [len(list(read_topic(bus, f"live.{name}"))) for name in ("committed", "open")] == [2, 0]
    assert "Wrote 1 commit and 0 abort markers" in (home / "logs/up.log").read_text()
    assert ingest_and_count(5) == 5

    assert nsebus.run("down").returncode == 0
    assert not recorded_processes(home) and Addresses.read().kafka is None and load_settings().prefix == "nse"
    assert {log.stem for log in (home / "logs").iterdir()} == first.keys()


def test_a_refusal_stops_no_receiver(nsebus, bus, home, stopped_afterwards):
    def refusal(partitions):
        kafka = f'[kafka]\nbootstrap_servers = "{bus.servers}"\n'
        settings = f'prefix = "{bus.settings.prefix}"\npartitions = {partitions}\n{kafka}{RECEIVER}'
        Path("nsebus.toml").write_text(settings)
        done = nsebus.run("up", "--detach", "--processors", 0)
        assert (done.returncode, "partitions" in done.stderr) == (2, True), done.stderr
        return done.stderr

    Path("drop").mkdir()
    assert "The rest keeps running" in refusal(bus.settings.partitions + 1)
    receiver = recorded_processes(home)["receive-snapshot"]
    wait_until(lambda: '"child": "decode"' in (home / "logs/up.log").read_text())  # it has refused too
    assert "Nothing was changed" in refusal(bus.settings.partitions + 2)
    assert recorded_processes(home)["receive-snapshot"] == receiver


@pytest.fixture
def registry(nsebus, bus):
    port = free_port()
    server = nsebus.start("registry", "--port", port, bus=bus)
    wait_until(lambda: "serving" in server.log.read_text())
    return f"http://127.0.0.1:{port}"


def test_the_real_master_and_bhavcopy_are_read_back_by_the_stock_deserializer(nsebus, bus, shared, registry):
    nsebus.start("decode", bus=bus)
    files = [shared / "samples" / name for name in ("Securities.dat", "CMBhavcopy_07072025.txt")]
    assert nsebus.run("ingest", *files, "--feed", "snapshot", "--date", "2018-04-18", bus=bus).returncode == 0
    wait_until_decoded(bus, "snapshot", 6, lambda: None)

    deserialize, read = AvroDeserializer(SchemaRegistryClient({"url": registry})), []
    config = {
        "bootstrap.servers": bus.servers,
        "group.id": bus.topic("stock"),
        "auto.offset.reset": "earliest",
    }
    with closing(Consumer(config)) as consumer:
        consumer.subscribe([bus.topic("snapshot.security"), bus.topic("snapshot.eod")])

        def read_more():
            for message in consumer.consume(30_000, 0.2):
                record = deserialize(
                    message.value(), SerializationContext(message.topic(), MessageField.VALUE)
                )
                read.append({"topic": message.topic()} | record)
            return len(read) >= 20_968 + 3_075

        wait_until(read_more)

    inspected = nsebus.records("inspect", *files, "--feed", "snapshot", "--date", "2018-04-18", bus=bus)

    def essence(record):
        return json.dumps({name: value for name, value in record.items() if name != "ts_recv"}, default=str)

    assert sorted(map(essence, read)) == sorted(map(essence, inspected))
    [reliance] = [r for r in read if r["instrument"] == "RELIANCE-EQ" and "token" in r]
    assert (reliance["token"], reliance["tick_size"]) == (2885, Decimal("0.05"))


def test_the_registry_serves_versions_and_takes_no_writes(bus, registry):
    client, subject = SchemaRegistryClient({"url": registry}), bus.topic("fo.quote-value")
    latest = client.get_latest_version(subject)
    assert subject in client.get_subjects() and client.get_versions(subject)[-1] == latest.version
    assert SchemaRegistryClient({"url": registry}).lookup_schema(
        subject, latest.schema
    ).schema_id == bus.schemas.id_of("fo.quote")
    with pytest.raises(urllib.error.HTTPError, match="405"):
        urllib.request.urlopen(f"{registry}/subjects/{subject}/versions", b'{"schema": "\\"long\\""}')
