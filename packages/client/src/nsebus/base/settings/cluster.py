"""Settings for Kafka and the schema registry."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, PositiveInt, model_validator

from nsebus.base.settings.section import Section, Timeout, WithPassword, without_credentials, without_user


def _flattened(table: Any) -> Any:
    """TOML reads an unquoted `linger.ms = 5` as a table within a table."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": leaf for inner, leaf in _flattened(value).items()}
        else:
            flat[key] = value
    return flat


def _checked_url(url: str) -> str:
    parts = urlsplit(without_user(url))
    if parts.scheme not in ("http", "https") or not parts.netloc:
        raise ValueError("write it as http://host:port or https://host:port")
    return url


def _checked_file(path: Path) -> Path:
    if not path.expanduser().is_file():
        raise ValueError(f"there is no file {path}; correct the path")
    return path.expanduser()


Days = Annotated[float, Field(gt=0, le=365_000)]
PemFile = Annotated[Path, AfterValidator(_checked_file)]
Option = Annotated[str | int | float | bool, BeforeValidator(without_credentials)]
Options = Annotated[dict[str, Option], BeforeValidator(_flattened)]


class Retention(Section):
    """Days to keep each class of topic. Corporate data, gaps and day bars are kept for ever."""

    raw_days: Days = 30
    """Raw topics of the three markets."""
    decoded_days: Days = 7
    """Decoded topics of the three markets."""
    dead_letter_days: Days = 30
    """Dead letters."""
    bar_days: Days = 30
    """Intraday bars."""
    tombstone_days: Days = 7
    """Tombstones on compacted topics. A group that is away for longer can miss a deletion."""


class Kafka(WithPassword):
    bootstrap_servers: Annotated[str, AfterValidator(without_user)] | None = None
    """`host:port`, separated by commas. Unset, `nsebus up` runs a local broker."""
    timeout_seconds: Timeout = 10
    """How long a command waits for a broker before it says that none answers."""
    replication: PositiveInt | None = Field(default=None, le=100)
    """Replicas of each new topic. The default is 3, or fewer if the cluster has fewer brokers, up or down."""
    tls: bool = False
    """Connect with TLS, and verify the brokers' certificates."""
    ca_file: PemFile | None = None
    """The authorities to trust, in PEM. The default is the system's."""
    certificate_file: PemFile | None = None
    """A client certificate, in PEM."""
    key_file: PemFile | None = None
    """That certificate's key, in PEM and not encrypted."""
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = None
    """Authenticate with SASL."""
    user: str | None = None
    """The SASL user. With OAUTHBEARER it is the client id, and the password is the client secret."""
    token_url: Annotated[str, AfterValidator(_checked_url)] | None = None
    """OAUTHBEARER: the identity provider's token endpoint."""
    token_scope: str | None = None
    """OAUTHBEARER: the scope to ask for."""
    sasl_extensions: dict[Annotated[str, Field(pattern="^[A-Za-z]+$")], str] = Field(default_factory=dict)
    """OAUTHBEARER: further facts that the brokers want, such as `logicalCluster`."""
    options: Options = Field(default_factory=dict)
    """Passed to every librdkafka client."""
    faust_options: Options = Field(default_factory=dict)
    """Passed to the Faust app."""
    topic_config: Options = Field(default_factory=dict)
    """Topic configs for every new topic, in place of nsebus's own."""
    omit_topic_config: tuple[str, ...] = ()
    """Topic configs that nsebus must not set, for a cluster that refuses them."""
    retention: Retention = Retention()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.tls and (self.ca_file or self.certificate_file):
            raise ValueError("it names certificates, but tls is off; set tls = true")
        if bool(self.certificate_file) != bool(self.key_file):
            raise ValueError("certificate_file and key_file go together; set both")
        if bool(self.sasl_mechanism) != bool(self.user):
            raise ValueError("sasl_mechanism and user go together; set both")
        if (self.sasl_mechanism == "OAUTHBEARER") != bool(self.token_url):
            raise ValueError('sasl_mechanism = "OAUTHBEARER" and token_url go together; set both')
        if "security.protocol" in self.options:
            raise ValueError("the processor would not see security.protocol; use tls and sasl_mechanism")
        if "cleanup.policy" in (*self.topic_config, *self.omit_topic_config):
            raise ValueError("each topic needs its own cleanup.policy; do not override or omit that")
        return self

    def password(self) -> str:
        return self.read_password("NSEBUS_KAFKA_PASSWORD")


class Registry(WithPassword):
    url: Annotated[str, AfterValidator(_checked_url)] | None = None
    """A Confluent-compatible registry. Unset, the ids in `schemas/` are used."""
    user: str | None = None
    """The user for HTTP basic authentication."""
    ca_file: PemFile | None = None
    """The authorities to trust, in PEM."""

    def password(self) -> str:
        return self.read_password("NSEBUS_REGISTRY_PASSWORD")
