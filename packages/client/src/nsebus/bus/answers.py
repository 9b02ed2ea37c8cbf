"""Waits for the answer to an admin request, but not for ever."""

from concurrent.futures import Future
from typing import TypeVar

from confluent_kafka import KafkaError, KafkaException

Answer = TypeVar("Answer")

_MARGIN_SECONDS = 1


def answer_of(request: Future[Answer], request_timeout: float) -> Answer:
    """Raises as a request that timed out does, should librdkafka lose this one while the brokers are away."""
    try:
        return request.result(request_timeout + _MARGIN_SECONDS)
    except TimeoutError:
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT, "Kafka's client gave no answer")) from None
