"""Kafka's refusals under access lists, told as the right that is missing."""

from confluent_kafka import KafkaError

from nsebus.base.errors import SetupError

_RESOURCES = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "topic",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "group",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: "transactional id",
}


class MissingRightError(SetupError):
    """The cluster's access lists do not let this user do something."""

    def __init__(self, right: str, resource: str) -> None:
        super().__init__(f"this Kafka user lacks {right} on {resource}; grant it, as docs/deploying.md shows")


def is_refusal(error: KafkaError) -> bool:
    return error.code() in _RESOURCES


def check_refusal(error: KafkaError, right: str, name: str) -> None:
    """Raises if the error is a refusal. `right` is what the request needed on the resource of this name."""
    if is_refusal(error):
        raise MissingRightError(right, f"the {_RESOURCES[error.code()]} {name}") from None
