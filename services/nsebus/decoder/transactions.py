"""Writes a worker's records and checkpoints all together, or not at all."""

import threading
import uuid
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import starmap
from queue import Empty, SimpleQueue
from typing import Any, NoReturn

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from nsebus.base import metrics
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
        self._outcome: SimpleQueue[KafkaError | None] | None = None

    def open(self) -> Producer:
        """Settles, one way or the other, whatever this worker left in doubt."""
        self.wait()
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
        """Only starts it, so that decoding can go on. `wait` gives the outcome, and so does the next call.

        After a KafkaException from either, the outcome is unknown, and the checkpoints must be read again.
        """
        producer = self.open()
        try:
            producer.begin_transaction()
            deque(starmap(producer.produce, outputs), maxlen=0)
        except KafkaException as error:
            self._fail(error.args[0])
        self._outcome = outcome = SimpleQueue[KafkaError | None]()
        # After an outage of every broker, librdkafka can hang despite its timeouts. So each commit has a
        # thread of its own, which can be left behind: the producer's successor fences it.
        threading.Thread(
            target=lambda: outcome.put(_finish(producer, markers, group_metadata)), daemon=True
        ).start()

    def wait(self) -> None:
        outcome, self._outcome = self._outcome, None
        if outcome is None:
            return
        try:
            failure = outcome.get(timeout=_HUNG_SECONDS)
        except Empty:
            failure = KafkaError(KafkaError._TIMED_OUT, "Kafka's client hung in a commit")
        if failure is not None:
            self._fail(failure)
        metrics.TRANSACTIONS.labels("committed").inc()

    def _fail(self, failure: KafkaError) -> NoReturn:
        metrics.TRANSACTIONS.labels("failed").inc()
        producer, self._producer = self._producer, None
        if producer is not None and failure.txn_requires_abort():
            with suppress(KafkaException):  # its successor, under the same id, aborts it
                producer.abort_transaction(1)
                self._producer = producer
        raise KafkaException(failure)


def _finish(producer: Producer, markers: list[TopicPartition], group_metadata: Any) -> KafkaError | None:
    try:
        producer.send_offsets_to_transaction(markers, group_metadata, TIMEOUT_SECONDS)
        producer.commit_transaction(TIMEOUT_SECONDS)
    except KafkaException as error:
        failure: KafkaError = error.args[0]
        return failure
    return None
