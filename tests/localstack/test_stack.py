"""`up`, with a broker of its own, through crashes; and NSE's real files read back by Confluent's client."""

import json
import urllib.error
import urllib.request
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pytest
from confluent_kafka import Consumer
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

from nsebus.base.addresses import Addresses
from nsebus.base.ports import free_port
from nsebus.localstack.children import recorded_processes
from nsebus.localstack.stack import stop_stack
from nsebus.transfer.waiting import wait_until_decoded
from tests.support.feeds import batch, quote
from tests.support.processes import wait_until


@pytest.fixture
def stopped_afterwards():
    yield
    stop_stack()


def test_up_resumes_after_any_crash_and_down_stops_everything(nsebus, home, stopped_afterwards):
    def ingest_and_count(number):
        Path("feed.bin").write_bytes(batch(*map(quote, range(1, number + 1))).data)
        assert nsebus.run("ingest", "feed.bin", "--feed", "fo", "--wait").returncode == 0
        return len(nsebus.records("tail", "fo.quote", "--from", "start", "--to", "end"))

    Path("nsebus.toml").write_text("partitions = 2")
    assert nsebus.run("up", "--detach").returncode == 0
    assert Addresses.read().kafka.startswith("127.0.0.1:")
    assert ingest_and_count(2) == 2
    first = recorded_processes(home)
    assert nsebus.run("up", "--detach").returncode == 0 and recorded_processes(home) == first

    first["registry"].kill()
    wait_until(lambda: recorded_processes(home).get("registry") not in (None, first["registry"]))
    first["up"].kill()
    first["kafka"].kill()
    wait_until(lambda: not recorded_processes(home).keys() & {"up", "kafka"})
    assert nsebus.run("up", "--detach").returncode == 0
    assert ingest_and_count(5) == 5

    assert nsebus.run("down").returncode == 0
    assert not recorded_processes(home) and Addresses.read().kafka is None
    assert {log.stem for log in (home / "logs").iterdir()} == {"up", "kafka", "decode", "process", "registry"}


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
