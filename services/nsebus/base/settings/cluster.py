"""Settings for Kafka and the schema registry."""

from pathlib import Path
from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt

from nsebus.base.settings.section import Section, WithPassword


class Retention(Section):
    """Days to keep each class of topic. Corporate data, gaps and day bars are kept for ever."""

    raw_days: PositiveFloat = 30
    """Raw topics of the three markets."""
    decoded_days: PositiveFloat = 7
    """Decoded topics of the three markets."""
    dead_letter_days: PositiveFloat = 30
    """Dead letters."""
    bar_days: PositiveFloat = 30
    """Intraday bars."""


class Kafka(WithPassword):
    bootstrap_servers: str | None = None
    """`host:port`, separated by commas. Unset, `nsebus up` runs a local broker."""
    timeout_seconds: PositiveFloat = 10
    """How long a command waits for a broker before it says that none answers."""
    replication: PositiveInt | None = None
    """Replicas of each new topic. The default is 3, or the number of brokers if that is fewer."""
    tls: bool = False
    """Connect with TLS, and verify the brokers' certificates."""
    ca_file: Path | None = None
    """The authorities to trust, in PEM. The default is the system's."""
    certificate_file: Path | None = None
    """A client certificate, in PEM."""
    key_file: Path | None = None
    """That certificate's key, in PEM."""
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    """Authenticate with SASL."""
    user: str | None = None
    """The SASL user."""
    options: dict[str, str | int | float | bool] = Field(default_factory=dict)
    """Passed to every librdkafka client."""
    faust_options: dict[str, str | int | float | bool] = Field(default_factory=dict)
    """Passed to the Faust app."""
    retention: Retention = Retention()

    def password(self) -> str:
        return self.read_password("NSEBUS_KAFKA_PASSWORD")


class Registry(WithPassword):
    url: str | None = None
    """A Confluent-compatible registry. Unset, the ids in `schemas/` are used."""
    user: str | None = None
    """The user for HTTP basic authentication."""
    ca_file: Path | None = None
    """The authorities to trust, in PEM."""

    def password(self) -> str:
        return self.read_password("NSEBUS_REGISTRY_PASSWORD")
