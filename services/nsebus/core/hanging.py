"""Hanging transactions: those that a partition holds open, though their coordinator has ended them.

librdkafka has none of the requests that this takes, so it uses kafka-python.
"""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

from kafka import TopicPartition, errors
from kafka.admin import AbortTransactionSpec, KafkaAdminClient
from kafka.net.sasl.oauth import AbstractTokenProvider

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings.cluster import Kafka
from nsebus.base.tls import kafka_context
from nsebus.base.waiting import Deadline
from nsebus.bus.cluster import Bus
from nsebus.bus.rights import MissingRightError
from nsebus.runtime.oauth import fetch_token

logging.getLogger("kafka").setLevel(logging.CRITICAL)  # what matters is raised

Outcome = Literal["committed", "aborted", "unknown"]

_GROUP_OFFSETS = "__consumer_offsets"
_LONGEST_TRANSACTION_SECONDS = 900  # the brokers' default transaction.max.timeout.ms
_ENDED: dict[str, Outcome] = {"CompleteCommit": "committed", "CompleteAbort": "aborted"}
_PATIENCE_SECONDS = 60  # a coordinator that has just started loads its state first


class OpenTransaction(NamedTuple):
    """A transaction as one partition sees it."""

    topic: str
    partition: int
    first_offset: int
    producer_id: int
    producer_epoch: int
    coordinator_epoch: int
    last_written: float
    """In seconds since 1970."""


class CoordinatorState(NamedTuple):
    """A producer's latest transaction, as its coordinator sees it."""

    transactional_id: str
    state: str
    producer_epoch: int
    partitions: frozenset[tuple[str, int]]


def outcome_of(seen: OpenTransaction, known: CoordinatorState | None, at: float) -> Outcome | None:
    """How the coordinator ended it, or None if it is not hanging."""
    if known is None:  # forgotten, or hidden from this user
        return "unknown" if at - seen.last_written > _LONGEST_TRANSACTION_SECONDS else None
    if known.state not in _ENDED:
        return None if (seen.topic, seen.partition) in known.partitions else "unknown"
    # An abort for a timeout raises the epoch by one. Any other rise means that the producer has started
    # again, and then the coordinator speaks of a later transaction.
    rise = known.producer_epoch - seen.producer_epoch
    return _ENDED[known.state] if rise == 0 or (rise, known.state) == (1, "CompleteAbort") else "unknown"


def hanging_transactions(bus: Bus) -> dict[OpenTransaction, Outcome]:
    """Those on the prefix's topics, and those of its producers among the consumer groups' offsets."""
    topics = bus.metadata().topics
    prefix = bus.topic("")
    own = [TopicPartition(t, n) for t in topics if t.startswith(prefix) for n in topics[t].partitions]
    if _GROUP_OFFSETS in topics:  # it is listed only to a user who may describe it
        own += [TopicPartition(_GROUP_OFFSETS, n) for n in topics[_GROUP_OFFSETS].partitions]
    deadline = Deadline(_PATIENCE_SECONDS)
    while True:
        try:
            with _connected(bus, "Read", f"the topics under {prefix}, or on {_GROUP_OFFSETS}") as admin:
                return _find(admin, own, prefix)
        except UnavailableError:
            if deadline.passed:
                raise
            time.sleep(0.25)


def finish(bus: Bus, hanging: dict[OpenTransaction, Outcome]) -> None:
    """Writes the missing markers: a commit where the coordinator committed, and otherwise an abort."""
    if not hanging:
        return
    with _connected(bus, "Alter", "the cluster") as admin:
        for each, outcome in hanging.items():
            marker = _CommitSpec if outcome == "committed" else AbortTransactionSpec
            at = TopicPartition(each.topic, each.partition)
            admin.abort_transaction(
                marker(at, each.producer_id, each.producer_epoch, max(0, each.coordinator_epoch))
            )


def summary(finished: dict[OpenTransaction, Outcome]) -> str:
    outcomes = list(finished.values())
    commits = outcomes.count("committed")
    unknown = outcomes.count("unknown")
    doubt = f" The outcome of {unknown} was no longer known; check that day with nsebus reconcile."
    return f"Wrote {commits} commit and {len(outcomes) - commits} abort markers.{doubt if unknown else ''}"


def _find(admin: Any, partitions: Sequence[Any], prefix: str) -> dict[OpenTransaction, Outcome]:
    before = _open_on(admin, partitions)
    if not before:
        return {}
    known = _coordinator_states(admin, {each.producer_id for each in before})
    # One that ended in the usual way while the coordinator was being asked is no longer open.
    still = {each[:4] for each in _open_on(admin, partitions)}
    own = {each.producer_id for each in before if each.topic != _GROUP_OFFSETS}
    own |= {producer for producer, state in known.items() if state.transactional_id.startswith(prefix)}
    return {
        each: outcome
        for each in before
        if each[:4] in still and each.producer_id in own
        if (outcome := outcome_of(each, known.get(each.producer_id), time.time()))
    }


def _open_on(admin: Any, partitions: Sequence[Any]) -> list[OpenTransaction]:
    return sorted(
        OpenTransaction(
            at.topic,
            at.partition,
            producer.current_transaction_start_offset,
            producer.producer_id,
            producer.producer_epoch,
            producer.coordinator_epoch,
            producer.last_timestamp / 1000,
        )
        for at, state in admin.describe_producers(partitions).items()
        for producer in state.active_producers
        if producer.current_transaction_start_offset >= 0
    )


def _coordinator_states(admin: Any, producers: set[int]) -> dict[int, CoordinatorState]:
    listed = admin.list_transactions(producer_id_filters=producers).values()
    described = admin.describe_transactions(each.transactional_id for own in listed for each in own)
    return {
        each.producer_id: CoordinatorState(
            name, each.state.value, each.producer_epoch, frozenset(each.topic_partitions)
        )
        for name, each in described.items()
    }


class _CommitSpec(AbortTransactionSpec):  # type: ignore[misc]
    """Asks `_Admin` for a commit marker."""


class _Admin(KafkaAdminClient):  # type: ignore[misc]
    """kafka-python offers only the abort, though the request takes either marker."""

    @staticmethod
    def _abort_transaction_request(spec: Any) -> Any:
        request = KafkaAdminClient._abort_transaction_request(spec)
        request.markers[0].transaction_result = isinstance(spec, _CommitSpec)
        return request


class _AdminTokens(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, kafka: Kafka) -> None:
        self._kafka = kafka

    def token(self) -> str:
        return fetch_token(self._kafka)

    def extensions(self) -> dict[str, str]:
        return self._kafka.sasl_extensions


@contextmanager
def _connected(bus: Bus, right: str, resource: str) -> Iterator[Any]:
    """`right` on `resource` is what a refusal would mean that the user lacks."""
    kafka = bus.settings.kafka
    try:
        with _Admin(
            bootstrap_servers=[each.strip().rpartition("://")[2] for each in bus.servers.split(",")],
            client_id="nsebus",
            security_protocol=bus.connection()["security.protocol"].upper(),
            ssl_context=kafka_context(kafka),
            sasl_mechanism=kafka.sasl_mechanism,
            sasl_oauth_token_provider=_AdminTokens(kafka),
            sasl_plain_username=kafka.user,
            sasl_plain_password=kafka.password() if kafka.sasl_mechanism else None,
        ) as admin:
            yield admin
    except errors.AuthorizationError:
        raise MissingRightError(right, resource) from None
    except errors.KafkaError as error:
        raise (UnavailableError if error.retriable else SetupError)(
            f"Kafka at {bus.servers} says: {type(error).__name__}; run nsebus doctor, and then try again"
        ) from None
