"""The fenced transaction, in which a worker writes its outputs together with its position."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from nsebus.base.errors import SetupError
from nsebus.bus.cluster import Bus, Options
from nsebus.bus.rights import check_refusal
from nsebus.core.first_writes import FirstWrites, Output
from nsebus.core.groups import Assignment
from nsebus.core.writing import serving_callbacks

_IN_FLIGHT = 5
"""Requests to a broker: the most that idempotence allows. `FirstWrites` makes more than one safe."""
_HUNG_MARGIN_SECONDS = 1
_REMEDIES = {
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: "grant this user IdempotentWrite on the cluster",
    KafkaError.INVALID_TRANSACTION_TIMEOUT: "raise the brokers' transaction.max.timeout.ms to 60000 or more",
    KafkaError.UNSUPPORTED_VERSION: "use a cluster that has transactions",
    KafkaError._UNSUPPORTED_FEATURE: "use a cluster that has transactions",
    KafkaError.POLICY_VIOLATION: "have the cluster's owner allow transactions",
}


class TransactionalProducer:
    """A producer whose records count all together or not at all, and only while it owns its shards.

    There are two fences. A producer that opens under the same id ends this one. A commit that is given an
    assignment is refused once the group has moved on.

    After a KafkaException the outcome is unknown, so the caller must read its saved state again. A refusal
    that no retry can mend is a SetupError.
    """

    def __init__(self, bus: Bus, name: str, timeout_seconds: float, options: Options | None = None) -> None:
        """Subscribers wait for `timeout_seconds`, at most, behind the transaction of a worker that died."""
        self._bus, self._id, self._options = bus, bus.topic(name), options or {}
        self._timeout = timeout_seconds
        self._producer: Producer | None = None
        self._first_writes = FirstWrites()
        self._outcome: SimpleQueue[KafkaError | None] | None = None

    def set_timeout(self, seconds: float) -> None:
        """Call between transactions. The next one opens a new producer."""
        if seconds != self._timeout:
            self._timeout, self._producer = seconds, None

    def abandon(self) -> None:
        """Gives up an open transaction. The next producer under this id aborts it."""
        self._producer = None

    def open(self) -> Producer:
        """Settles, one way or the other, whatever was left in doubt under this id."""
        self.wait()
        if self._producer is None:
            milliseconds = int(self._timeout * 1000)
            timeouts = {"transaction.timeout.ms": milliseconds, "message.timeout.ms": milliseconds}
            fixed = {"transactional.id": self._id, "max.in.flight": _IN_FLIGHT, **timeouts}
            producer = self._bus.producer({**fixed, **self._options})
            with self._failing():
                producer.init_transactions(self._timeout)
            self._producer, self._first_writes = producer, FirstWrites()
        return self._producer

    def begin(self) -> None:
        producer = self.open()
        with self._failing():
            producer.begin_transaction()

    def send(self, outputs: Iterable[Output]) -> None:
        self._send(self.open().produce, outputs)

    def send_and_locate(self, outputs: Iterable[Output]) -> range:
        """Waits for records that go to one partition, and gives the offsets that they took."""
        offsets: list[int] = []

        def note(error: KafkaError | None, message: Message) -> None:
            if error:
                raise KafkaException(error)
            offsets.append(message.offset() or 0)

        self._send(partial(self.open().produce, on_delivery=note), outputs)
        with self._failing():
            self.flush()
        return range(min(offsets), max(offsets) + 1)

    def commit(self, assignment: Assignment | None = None) -> None:
        """Only starts it, so that the work can go on. `wait` gives the outcome, and so does `begin`."""
        producer, timeout = self.open(), self._timeout
        self._outcome = outcome = SimpleQueue[KafkaError | None]()
        # After an outage of every broker, librdkafka can hang despite its timeouts. So each commit has a
        # thread of its own, which can be left behind: the producer's successor fences it.
        threading.Thread(
            target=lambda: outcome.put(_finish(producer, assignment, timeout)), daemon=True
        ).start()

    def wait(self) -> bool:
        """For the last commit. False if there was none to wait for."""
        outcome, self._outcome = self._outcome, None
        if outcome is None:
            return False
        try:
            failure = outcome.get(timeout=self._timeout + _HUNG_MARGIN_SECONDS)
        except Empty:
            failure = KafkaError(KafkaError._TIMED_OUT, "Kafka's client hung in a commit")
        with self._failing():
            if failure is not None:
                raise KafkaException(failure)
        return True

    def _send(self, produce: Callable[..., None], outputs: Iterable[Output]) -> None:
        firsts, others = self._first_writes.split(list(outputs), time.monotonic())
        with self._failing():
            if firsts:
                self._produce(produce, firsts)
                self.flush()
            self._produce(produce, others)

    def _produce(self, produce: Callable[..., None], outputs: list[Output]) -> None:
        for output in outputs:
            try:
                produce(*output)
            except BufferError:
                self.flush()
                produce(*output)

    def flush(self) -> None:
        """Waits until Kafka has all that was sent."""
        with serving_callbacks():
            unsent = self.open().flush(self._timeout)
        if unsent:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, "Kafka takes no writes"))

    @contextmanager
    def _failing(self) -> Iterator[None]:
        """Leaves the producer ready for a new transaction, or drops it."""
        try:
            yield
        except KafkaException as error:
            failure: KafkaError = error.args[0]
            producer, self._producer = self._producer, None
            if producer is not None and failure.txn_requires_abort():
                with suppress(KafkaException):  # its successor, under the same id, aborts it
                    producer.abort_transaction(1)
                    self._producer, self._first_writes = producer, FirstWrites()
            self._check_mendable(failure)
            raise

    def _check_mendable(self, failure: KafkaError) -> None:
        code, every = failure.code(), self._bus.topic("*")
        right = "Read" if code == KafkaError.GROUP_AUTHORIZATION_FAILED else "Write"
        is_of_id = code == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED
        check_refusal(failure, right, self._id if is_of_id else every)
        if code in _REMEDIES:
            raise SetupError(
                f"Kafka refused the transactional id {self._id} ({failure.str()}); {_REMEDIES[code]}"
            ) from None


def _finish(producer: Producer, assignment: Assignment | None, timeout: float) -> KafkaError | None:
    try:
        if assignment:
            producer.send_offsets_to_transaction(assignment.offsets, assignment.group_metadata, timeout)
        producer.commit_transaction(timeout)
    except KafkaException as error:
        failure: KafkaError = error.args[0]
        return failure
    return None
