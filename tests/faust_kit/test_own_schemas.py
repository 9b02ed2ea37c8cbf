import csv
import datetime as dt
import json
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import fastavro
import pyarrow.parquet as pq
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer

from nsebus.base.errors import SetupError
from nsebus.base.settings import parse_settings
from nsebus.bus.own_schemas import FIRST_OWN_ID, SCHEMAS, read_own_schemas
from nsebus.bus.topic import Topic
from nsebus.client import subscribe
from nsebus.core.provision import create_topics
from nsebus.core.writing import write_record
from nsebus.faust import App
from nsebus.faust.annotations import record_type
from nsebus.faust.topics import register
from nsebus.registry.server import SchemaCatalogue, handler_for
from nsebus.runtime.ports import free_port
from nsebus.runtime.service import serve_http

STORED = Path(__file__).parents[1] / "fixtures/own-schemas-v1/record.json"
TOPIC = "desk.latest"  # a replay's topic under the prefix PREFIX.desk would have this name too


class Leg(NamedTuple):
    price: Decimal


class Old(NamedTuple):
    instrument: str
    start: int
    legs: list[Leg]


class New(NamedTuple):
    instrument: str
    start: int
    legs: list[Leg]
    hedge: Leg | None
    at: dt.datetime | None


def write(bus, record):
    """As a sink does, but with a key that is not the instrument."""
    schema = App("desk", settings=bus.settings).sink(TOPIC, type(record)).schema
    value, _ = schema.dumps_value(None, record, headers=None)
    write_record(bus, bus.topic(TOPIC), b"key", value)
    return value


def test_every_reader_reads_both_versions_of_an_own_topic(bus, nsebus):
    at, leg = dt.datetime(2025, 2, 3, 3, 45, tzinfo=dt.UTC), Leg(Decimal("1.05"))
    with serve_http("127.0.0.1", 0, handler_for(SchemaCatalogue(bus.settings)), "port") as port:
        client = SchemaRegistryClient({"url": f"http://127.0.0.1:{port}"})
        subject = f"{bus.topic(TOPIC)}-value"
        assert subject not in client.get_subjects()
        old = write(bus, Old("A", 1, [leg]))
        with subscribe(TOPIC, settings=bus.settings, start="start") as running:
            assert next(running) == ("A", 1, [leg])
            new = write(bus, New("B", 2, [], leg, at))
            assert next(running) == ("B", 2, [])
        assert write(bus, Old("A", 1, [leg])) == old  # a worker that is not upgraded yet
        assert AvroDeserializer(client)(new, None)["hedge"] == {"price": leg.price}
        assert (client.get_versions(subject), subject in client.get_subjects()) == ([1, 2], True)

    for name in "AB":
        with subscribe(TOPIC, settings=bus.settings, instruments=[name], end="end") as records:
            assert next(records)[3:] == ((leg, at) if name == "B" else (None, None))
    exports = [
        nsebus.start("export", TOPIC, "--output", f"out.{to}", bus=bus) for to in ("csv", "parquet", "avro")
    ]
    tailed = nsebus.records("tail", TOPIC, "--from", "start", "--to", "end", "--json", bus=bus)
    assert [process.wait(240) for process in exports] == [0, 0, 0]
    assert [record["instrument"] for record in tailed] == ["A", "B", "A"]
    assert [row["start"] for row in csv.DictReader(Path("out.csv").read_text().splitlines())] == [
        "1",
        "2",
        "1",
    ]
    with Path("out.avro").open("rb") as file:
        for rows in (pq.read_table("out.parquet").to_pylist(), list(fastavro.reader(file))):
            assert [(row["hedge"], row["at"]) for row in rows][:2] == [
                (None, None),
                ({"price": leg.price}, at),
            ]


def test_what_is_stored_opens_and_what_would_break_its_readers_is_refused(bus, caplog):
    create_topics(bus, [SCHEMAS, Topic("foreign", "")])
    schema = record_type(Leg, "alerts.leg").schema
    rival = json.loads(STORED.read_bytes()) | {"id": 7, "schema": record_type(Old, "alerts.leg").schema}
    newer = {"version": 2, "topic": "future"}
    for value in (
        b"junk",
        b"{}",
        STORED.read_bytes(),
        json.dumps(rival).encode(),
        json.dumps(newer).encode(),
    ):
        write_record(bus, bus.topic(SCHEMAS.name), b"key", value)

    (stored,) = read_own_schemas(bus).of("alerts.leg")

    assert register(bus, "alerts.leg", schema) == stored.id == json.loads(STORED.read_bytes())["id"]
    assert f"offset 1 of {bus.topic(SCHEMAS.name)}" in caplog.text
    for topic, made, said in (
        ("alerts.leg", Old, "price is removed or renamed"),
        ("alerts.leg", NamedTuple("Leg", [("price", float)]), "price changes from"),
        ("alerts.leg", NamedTuple("Leg", [("price", Decimal), ("size", int)]), "make it nullable"),
        ("future", Leg, "a newer nsebus"),
        ("foreign", Leg, "no sink made it"),
    ):
        with pytest.raises(SetupError, match=said):
            register(bus, topic, record_type(made, topic).schema)


def test_without_kafka_the_registry_serves_the_bundled_schemas_and_asks_for_patience():
    schemas = SchemaCatalogue(parse_settings({"kafka": {"bootstrap_servers": f"127.0.0.1:{free_port()}"}}))
    assert schemas.get(["subjects", "nse.fo.quote-value", "versions"])[0] == 200
    assert schemas.get(["schemas", "ids", str(FIRST_OWN_ID)])[0] == 503
