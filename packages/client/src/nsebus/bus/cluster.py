"""The way to one prefix's topics on one Kafka cluster."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicCollection
from confluent_kafka.admin import AclOperation, AdminClient, ConsumerGroupDescription

from nsebus.base.addresses import Addresses
from nsebus.base.errors import NsebusError, SetupError, UnavailableError
from nsebus.base.log_filter import RateLimitFilter
from nsebus.base.settings import Settings
from nsebus.base.settings.cluster import Kafka
from nsebus.base.waiting import Deadline
from nsebus.bus.answers import answer_of
from nsebus.bus.catalogue import RAW
from nsebus.bus.rights import MissingRightError, check_refusal
from nsebus.bus.schema_ids import Schemas, schemas_for

Options = Mapping[str, Any]
Client = TypeVar("Client")

# librdkafka prints to standard error unless it is given a logger. A service's logs show this one.
_LIBRDKAFKA = logging.getLogger("librdkafka")
_LIBRDKAFKA.addHandler(logging.NullHandler())
_LIBRDKAFKA.addFilter(RateLimitFilter(30))  # it complains twenty times a second while a broker is away
# Every client gets all of `kafka.options`, and would complain of those that are for another kind.
_LIBRDKAFKA.addFilter(lambda record: not record.getMessage().startswith("CONFWARN"))

_NEVER_SECONDS = 3600
"""librdkafka aborts the process if a coordinator comes back just after a request to it has timed out."""
_COMMON: Options = {
    "client.id": "nsebus",
    "retry.backoff.ms": 5,
    "reconnect.backoff.max.ms": 1000,
    "socket.nagle.disable": True,
    "enable.metrics.push": False,
}
_PRODUCER: Options = {"linger.ms": 5, "partitioner": "murmur2_random"}
_CONSUMER: Options = {
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 5,
    "queued.max.messages.kbytes": 16_384,
}
# The promises rest on these, so `kafka.options` cannot change them.
_PRODUCER_FIXED: Options = {
    "enable.idempotence": True,
    "acks": "all",
    "max.in.flight": 1,  # first_writes.py says why
}
_CONSUMER_FIXED: Options = {
    "isolation.level": "read_committed",
    "enable.auto.commit": False,
    "auto.offset.reset": "error",
}


class Bus:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        servers = settings.kafka.bootstrap_servers or Addresses.read().kafka
        if not servers:
            raise SetupError("there is no Kafka to use; run nsebus up, or set kafka.bootstrap_servers")
        self.servers = servers
        self.has_answered = False
        self._complaint: KafkaError | None = None
        self._seen_topics: set[str] = set()

    def topic(self, name: str) -> str:
        """The name with the prefix."""
        return f"{self.settings.prefix}.{name}"

    def under(self, prefix: str | None) -> "Bus":
        """The same cluster, under that prefix or this one."""
        is_same = prefix in (None, self.settings.prefix)
        return self if is_same else Bus(self.settings.model_copy(update={"prefix": prefix}))

    def raw_topic(self, source: str) -> str:
        return self.topic(RAW + source)

    @cached_property
    def schemas(self) -> Schemas:
        return schemas_for(self.settings)

    @cached_property
    def admin(self) -> AdminClient:
        return self.new_admin()

    def new_admin(self) -> AdminClient:
        return self._client(AdminClient, {}, {"error_cb": self._remember})

    def producer(self, options: Options | None = None) -> Producer:
        return self._client(Producer, _PRODUCER, {**_PRODUCER_FIXED, **(options or {})})

    def consumer(self, options: Options | None = None) -> Consumer:
        # librdkafka wants a group even where partitions are assigned by hand. Such a reader never joins it.
        defaults = {**_CONSUMER, "group.id": self.topic("reader")}
        return self._client(Consumer, defaults, {**_CONSUMER_FIXED, **(options or {})})

    def connection(self) -> dict[str, Any]:
        """What any librdkafka client needs to reach the cluster. It may hold a password."""
        return {"bootstrap.servers": self.servers, **_security(self.settings.kafka)}

    def partition_counts(self) -> dict[str, int]:
        """Of every topic under the prefix, named without it. Says why if no broker answers."""
        prefix = self.topic("")
        return {
            name.removeprefix(prefix): len(topic.partitions)
            for name, topic in self.metadata().topics.items()
            if name.startswith(prefix)
        }

    def sources(self) -> list[str]:
        """Those that have a raw topic."""
        names = [name.removeprefix(RAW) for name in self.partition_counts() if name.startswith(RAW)]
        return sorted(name for name in names if "." not in name)

    def describe_group(self, name: str) -> ConsumerGroupDescription:
        """Through a new client, since one that has lost a group's coordinator never connects to it again."""
        admin = self.new_admin()
        answers = admin.describe_consumer_groups([name], request_timeout=_NEVER_SECONDS)
        found: ConsumerGroupDescription = answer_of(answers[name], self.settings.kafka.timeout_seconds)
        return found

    def check_visible(self, topic: str) -> None:
        """Kafka lists only the topics that a user has a right on. This raises if one is hidden that way."""
        timeout = self.settings.kafka.timeout_seconds
        try:
            described = self.admin.describe_topics(TopicCollection([topic]), request_timeout=timeout)
            answer_of(described[topic], timeout)
        except KafkaException as error:
            check_refusal(error.args[0], "Read", topic)

    def check_writable(self, topic: str) -> None:
        """Raises if Kafka says that this user may not write to the topic. Some clusters do not say."""
        described = self.admin.describe_topics(
            TopicCollection([topic]),
            include_authorized_operations=True,
            request_timeout=self.settings.kafka.timeout_seconds,
        )
        with suppress(KafkaException):
            allowed = answer_of(described[topic], self.settings.kafka.timeout_seconds).authorized_operations
            if allowed and AclOperation.WRITE not in allowed:
                raise MissingRightError("Write", f"the topic {topic}")

    def metadata(self) -> Any:
        """Any broker may answer, and one may not have heard of a new topic yet. So a topic under the prefix
        that an earlier answer had counts as deleted only after `kafka.timeout_seconds`."""
        deadline = Deadline(self.settings.kafka.timeout_seconds)
        while True:
            found = self._any_brokers_metadata()
            topics = {name for name in found.topics if name.startswith(self.topic(""))}
            if topics >= self._seen_topics or len(found.brokers) == 1 or deadline.passed:
                self._seen_topics = topics
                return found
            time.sleep(0.05)

    def _any_brokers_metadata(self) -> Any:
        deadline = Deadline(self.settings.kafka.timeout_seconds)
        self._complaint = None
        while True:
            try:
                found = self.admin.list_topics(timeout=min(2, self.settings.kafka.timeout_seconds))
                self.has_answered = True
                return found
            except KafkaException:
                self.admin.poll(0)
                failure = self._failure()
                if isinstance(failure, SetupError) or deadline.passed:
                    raise failure from None

    def _client(self, make: Callable[..., Client], defaults: Options, fixed: Options) -> Client:
        config = {**_COMMON, **defaults, **self.connection(), **self.settings.kafka.options, **fixed}
        try:
            return make({**config, "logger": _LIBRDKAFKA})
        except KafkaException as error:
            raise SetupError(f"Kafka's client says: {error.args[0].str()}; correct [kafka]") from None

    def _remember(self, error: KafkaError) -> None:
        if error.code() in (KafkaError._AUTHENTICATION, KafkaError._SSL):
            self._complaint = error

    def _failure(self) -> NsebusError:
        code = self._complaint.code() if self._complaint else None
        if code == KafkaError._AUTHENTICATION:
            return SetupError(
                f"Kafka at {self.servers} refused the login; check kafka.user, its password and mechanism"
            )
        if code == KafkaError._SSL:
            return SetupError(f"TLS with Kafka at {self.servers} failed; check kafka.tls and kafka.ca_file")
        return UnavailableError(
            f"no Kafka broker answers at {self.servers}; run nsebus up, or check kafka.bootstrap_servers, "
            "tls and sasl_mechanism"
        )


def _security(kafka: Kafka) -> dict[str, Any]:
    protocol = ("sasl_" if kafka.sasl_mechanism else "") + ("ssl" if kafka.tls else "plaintext")
    options = {
        "security.protocol": protocol,
        "ssl.ca.location": kafka.ca_file,
        "ssl.certificate.location": kafka.certificate_file,
        "ssl.key.location": kafka.key_file,
        "sasl.mechanism": kafka.sasl_mechanism,
    }
    if kafka.token_url:
        extensions = ",".join(f"{name}={value}" for name, value in kafka.sasl_extensions.items())
        options |= {
            "sasl.oauthbearer.method": "oidc",
            "sasl.oauthbearer.token.endpoint.url": kafka.token_url,
            "sasl.oauthbearer.client.id": kafka.user,
            "sasl.oauthbearer.client.secret": kafka.password(),
            "sasl.oauthbearer.scope": kafka.token_scope,
            "sasl.oauthbearer.extensions": extensions or None,
        }
    elif kafka.sasl_mechanism:
        options |= {"sasl.username": kafka.user, "sasl.password": kafka.password()}
    return {key: str(value) for key, value in options.items() if value is not None}
