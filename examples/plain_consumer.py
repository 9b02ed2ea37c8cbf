"""Reads quotes with confluent-kafka alone: nothing here imports nsebus.

python examples/plain_consumer.py 127.0.0.1:9092 http://127.0.0.1:8081 nse.fo.quote 10
"""

import sys
import uuid
from contextlib import closing
from datetime import date
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition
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
        "enable.partition.eof": True,
    }
    retractions = f"{topic.rsplit('.', 2)[0]}.retractions"
    withdrawn: dict[tuple[str, date], int] = {}

    def read(message: Message) -> Any:
        return deserialize(message.value(), SerializationContext(str(message.topic()), MessageField.VALUE))

    with closing(Consumer(settings)) as consumer:
        # Retractions come first, or a day that was withdrawn and loaded again would be shown twice.
        consumer.incremental_assign([TopicPartition(retractions, 0)])
        has_begun = False
        while count:
            message = consumer.poll(1)
            error = None if message is None else message.error()
            if error and error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
            if error and not has_begun:
                partitions = consumer.list_topics(topic).topics[topic].partitions
                consumer.incremental_assign([TopicPartition(topic, number) for number in partitions])
                has_begun = True
            if message is None or error:
                continue
            record = read(message)
            day = record["source"], record["trade_date"]
            if message.topic() == retractions:
                withdrawn[day] = max(record["raw_offset"], withdrawn.get(day, -1))
                if has_begun:
                    print("withdrawn:", *day)
            elif record["raw_offset"] > withdrawn.get(day, -1):
                print(record["instrument"], record["last_price"], record["trade_date"])
                count -= 1


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit("usage: plain_consumer.py SERVERS REGISTRY_URL TOPIC COUNT")
    show(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]))
