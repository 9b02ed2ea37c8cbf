"""Reads quotes with confluent-kafka alone: nothing here imports nsebus.

python examples/plain_consumer.py 127.0.0.1:9092 http://127.0.0.1:8081 nse.fo.quote 10
"""

import sys
import uuid
from contextlib import closing
from typing import Any

from confluent_kafka import Consumer, KafkaException
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext


def show(servers: str, registry: str, topic: str, count: int) -> None:
    deserialize = AvroDeserializer(SchemaRegistryClient({"url": registry}))
    settings = {
        "bootstrap.servers": servers,
        "group.id": f"example-{uuid.uuid4()}",
        "auto.offset.reset": "earliest",
        "enable.auto.commit": False,
        # Without this, what a decoder wrote just before it died would come twice.
        "isolation.level": "read_committed",
    }
    with closing(Consumer(settings)) as consumer:
        consumer.subscribe([topic])
        while count:
            if (message := consumer.poll(1)) is None:
                continue
            if message.error():
                raise KafkaException(message.error())
            quote: Any = deserialize(message.value(), SerializationContext(topic, MessageField.VALUE))
            print(quote["instrument"], quote["last_price"], quote["trade_date"])
            count -= 1


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit("usage: plain_consumer.py SERVERS REGISTRY_URL TOPIC COUNT")
    show(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]))
