"""Reading quotes: the client against Confluent's stock deserializer, and the memory that an export takes.

Each function takes a bus whose FO quote topic is filled, with half a million records or more. Both readers
fetch from the broker and build every field, with `Decimal` prices and aware times. Neither rate includes
start-up, which ends with the first record.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

from nsebus.base.settings.loading import to_environment
from nsebus.bus.cluster import Bus
from nsebus.client import subscribe, topics
from nsebus.reader.kept import kept_offsets
from nsebus.reader.stream import find_stream
from nsebus.registry.server import SchemaCatalogue, handler_for
from nsebus.runtime.service import serve_http

# The kernel's own high-water mark: what `wait4` reports would start from this process's size.
REPORTING_PEAK = (
    "import atexit, nsebus.cli.main as cli;"
    "atexit.register(lambda: print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]));"
    "cli.main()"
)


class Peak(NamedTuple):
    records: int
    megabytes: float


def ours(bus: Bus, records: int = 200_000) -> float:
    """Records a second."""
    with subscribe(topics.FO_QUOTE, settings=bus.settings, start="start") as quotes:
        return _rate(quotes, records)


def stock(bus: Bus, records: int = 200_000) -> float:
    """Records a second."""
    with closing(_stock_quotes(bus, range(bus.settings.partitions))) as quotes:
        return _rate(quotes, records)


def check_equal(bus: Bus, records: int = 2000) -> None:
    with (
        subscribe(topics.FO_QUOTE, settings=bus.settings, start={0: 0}) as quotes,
        closing(_stock_quotes(bus, range(1))) as theirs,
    ):
        if [quote._asdict() for quote in islice(quotes, records)] != list(islice(theirs, records)):
            raise RuntimeError("the client's quotes differ from the stock deserializer's")


def export_peaks(bus: Bus, ending: str = ".parquet") -> tuple[Peak, Peak]:
    """Of `nsebus export`, for a tenth of the topic and for all of it."""
    kept = kept_offsets(find_stream(bus, topics.FO_QUOTE))
    tenth = ",".join(f"{number}={span.start + len(span) // 10}" for number, span in kept.items())
    return _export(bus, tenth, ending), _export(bus, "end", ending)


def _export(bus: Bus, end: str, ending: str) -> Peak:
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["export", topics.FO_QUOTE, "--to", end, "--output", str(Path(folder, f"quotes{ending}"))]
        command = [sys.executable, "-c", REPORTING_PEAK, *arguments]
        words = subprocess.check_output(command, env=to_environment(bus.settings), text=True).split()
    return Peak(int(words[1].replace(",", "")), int(words[-1]) / 1024)


def _rate(quotes: Iterator[Any], records: int) -> float:
    next(quotes)
    began = time.perf_counter()
    read = sum(1 for _ in islice(quotes, records))
    return read / (time.perf_counter() - began)


def _stock_quotes(bus: Bus, partitions: range) -> Any:
    topic = bus.topic(topics.FO_QUOTE)
    context = SerializationContext(topic, MessageField.VALUE)
    # By default it stops fetching for a second whenever its queue is full.
    settings = {**bus.connection(), "group.id": bus.topic("stock"), "fetch.queue.backoff.ms": 5}
    with (
        serve_http("127.0.0.1", 0, handler_for(SchemaCatalogue(bus.settings)), "the port") as port,
        closing(Consumer(settings | {"enable.auto.commit": False})) as consumer,
    ):
        deserialize = AvroDeserializer(SchemaRegistryClient({"url": f"http://127.0.0.1:{port}"}))
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in partitions])
        while True:
            for message in consumer.consume(1000, 1):
                yield deserialize(message.value(), context)
