"""Writes a worker's records and checkpoints all together, or not at all."""

import threading
import uuid
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import starmap
from queue import Empty, SimpleQueue
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from nsebus.bus.cluster import Bus
from nsebus.decoder.outlet import Output

TIMEOUT_SECONDS = 10
"""Subscribers wait this long, at most, behind the open transaction of a worker that died."""
_HUNG_SECONDS = TIMEOUT_SECONDS + 1


class Transactions:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._id = bus.topic(f"decoder.{uuid.uuid4().hex}")
        self._producer: Producer | None = None

    def open(self) -> Producer:
        """Settles, one way or the other, whatever this worker left in doubt."""
        if self._producer is None:
            producer = self._bus.producer(
                {
                    "transactional.id": self._id,
                    "transaction.timeout.ms": TIMEOUT_SECONDS * 1000,
                    "message.timeout.ms": TIMEOUT_SECONDS * 1000,
                    "message.max.bytes": 8_000_000,
                    "queue.buffering.max.messages": 0,  # the worker bounds a transaction itself
                    "delivery.report.only.error": True,  # a failed delivery fails the commit
                    "linger.ms": 20,  # a commit does not wait for this
                }
            )
            producer.init_transactions(TIMEOUT_SECONDS / 2)
            self._producer = producer
        return self._producer

    def commit(self, outputs: Iterable[Output], markers: list[TopicPartition], group_metadata: Any) -> None:
        """After a KafkaException the outcome is unknown, and the checkpoints must be read again."""
        producer = self.open()
        try:
            producer.begin_transaction()
            deque(starmap(producer.produce, outputs), maxlen=0)
            _send_markers(producer, markers, group_metadata)
            producer.commit_transaction(TIMEOUT_SECONDS)
        except KafkaException as error:
            self._producer = None
            if error.args[0].txn_requires_abort():
                with suppress(KafkaException):  # its successor, under the same id, aborts it
                    producer.abort_transaction(1)
                    self._producer = producer
            raise


def _send_markers(producer: Producer, markers: list[TopicPartition], group_metadata: Any) -> None:
    """After an outage of every broker, librdkafka can wait here for ever despite its timeout. So the call
    has a thread of its own, which can be left behind: the producer's successor fences it."""
    outcome = SimpleQueue[KafkaError | None]()

    def send() -> None:
        try:
            producer.send_offsets_to_transaction(markers, group_metadata, TIMEOUT_SECONDS)
        except KafkaException as error:
            outcome.put(error.args[0])
        else:
            outcome.put(None)

    threading.Thread(target=send, daemon=True).start()
    try:
        failure = outcome.get(timeout=_HUNG_SECONDS)
    except Empty:
        failure = KafkaError(KafkaError._TIMED_OUT, "Kafka's client hung in a commit")
    if failure is not None:
        raise KafkaException(failure)
