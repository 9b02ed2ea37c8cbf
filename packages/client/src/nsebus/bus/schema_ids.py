"""Schemas by id and ids by topic: those in `schemas/`, or a registry's."""

import json
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from nsebus.avro.framing import AvroCodec, schema_id_of
from nsebus.avro.rows import Read, Readers, RowReader, field_names
from nsebus.avro.schema import Schema
from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import Settings
from nsebus.base.tls import trust_as_librdkafka_does
from nsebus.bus.catalogue import catalogue
from nsebus.bus.schema_files import bundled

T = TypeVar("T")

_NO_SUCH_SCHEMA = 40403
_BUSY = (408, 429)
_LOGIN = "check registry.user and its password"
_REMEDIES = {
    401: _LOGIN,
    403: f"{_LOGIN}, and that it may register schemas",
    404: "check registry.url, which for Apicurio ends in /apis/ccompat/v7",
    405: "it is read-only, as nsebus registry is, which needs no registry.url; unset that",
    409: "it holds a clashing schema under this prefix; use another prefix",
}


class UnknownSchemaError(SetupError):
    """No schema has this id."""


class Schemas:
    """With the ids in `schemas/`. Topics are named without their prefix."""

    origin = "bundled"

    def __init__(self, settings: Settings) -> None:
        self._topics = catalogue(settings)
        self._ids: dict[str, int] = {}
        self._schemas: dict[int, Schema] = {}
        self._writers: dict[str, AvroCodec] = {}
        self._readers = Readers(self._make_reader)

    def id_of(self, topic: str) -> int:
        """The id under which this release writes the topic."""
        if topic not in self._ids:
            latest = bundled()[self._topics[topic].schema_name][-1]
            self._ids[topic] = self.register(topic, latest.schema, latest.id)
            self._schemas[self._ids[topic]] = latest.schema
        return self._ids[topic]

    def by_id(self, schema_id: int) -> Schema:
        if schema_id not in self._schemas:
            self._schemas[schema_id] = self._look_up(schema_id)
        return self._schemas[schema_id]

    def name_of(self, schema_id: int) -> str | None:
        """The record's name, or None if no record has this id."""
        try:
            schema = self.by_id(schema_id)
        except UnknownSchemaError:
            return None
        return schema.get("name") if isinstance(schema, dict) else None

    def write(self, topic: str, record: Mapping[str, Any]) -> bytes:
        if topic not in self._writers:
            self._writers[topic] = AvroCodec(self.by_id(self.id_of(topic)), self.id_of(topic))
        return self._writers[topic].write(record)

    def read(self, value: bytes) -> dict[str, Any]:
        record: dict[str, Any] = self._readers.read(value)
        return record

    def _make_reader(self, value: bytes) -> Read:
        schema = self.by_id(schema_id_of(value))
        return RowReader(schema, field_names(schema), False, row_class=dict).read

    def register(self, topic: str, schema: Schema, default_id: int) -> int:
        """Gives the schema's id, which is `default_id` where there is no registry."""
        return default_id

    def _look_up(self, schema_id: int) -> Schema:
        for versions in bundled().values():
            for file in versions:
                if file.id == schema_id:
                    return file.schema
        raise UnknownSchemaError(
            f"schema {schema_id} is unknown to this release; upgrade nsebus, or set registry.url"
        )


class RegistrySchemas(Schemas):
    origin = "registry"

    def __init__(self, settings: Settings) -> None:
        # Slow to import, and most commands never need it.
        from confluent_kafka.schema_registry import SchemaRegistryClient

        super().__init__(settings)
        registry = settings.registry
        config: dict[str, Any] = {"url": registry.url, "timeout": 10, "max.retries": 1}
        if registry.user:
            config["basic.auth.user.info"] = f"{registry.user}:{registry.password()}"
        if registry.ca_file:
            config["ssl.ca.location"] = str(registry.ca_file)
        self._prefix = settings.prefix
        self._url = registry.url
        try:
            self._client = SchemaRegistryClient(config)
        except (ValueError, OSError) as error:
            raise SetupError(f"cannot use the registry ({error}); correct the [registry] settings") from None
        trust_as_librdkafka_does(self._client._rest_client.verify)

    def check(self) -> None:
        self._ask(self._client.get_subjects)

    def register(self, topic: str, schema: Schema, default_id: int) -> int:
        from confluent_kafka.schema_registry import Schema as Registered
        from confluent_kafka.schema_registry import SchemaRegistryError

        subject = f"{self._prefix}.{topic}-value"
        text = json.dumps(schema)

        def attempt(tries_left: int = 3) -> int:
            try:
                return int(self._client.register_schema(subject, Registered(text, "AVRO")))
            except SchemaRegistryError as error:
                # Apicurio answers 409 or 500 to the second of two services that register a schema at once.
                if error.http_status_code not in (409, 500) or not tries_left:
                    raise
            time.sleep(0.3)
            return attempt(tries_left - 1)

        return self._ask(attempt)

    def _look_up(self, schema_id: int) -> Schema:
        found = self._ask(lambda: self._client.get_schema(schema_id))
        if found.schema_type not in (None, "AVRO"):
            raise UnknownSchemaError(f"schema {schema_id} at {self._url} is not Avro; check registry.url")
        schema: Schema = json.loads(found.schema_str or "")
        return schema

    def _ask(self, request: Callable[[], T]) -> T:
        from confluent_kafka.schema_registry import SchemaRegistryError

        try:
            return request()
        except SchemaRegistryError as error:
            status = error.http_status_code
            registry = f"the registry at {self._url}"
            if status in _BUSY:
                raise UnavailableError(f"{registry} is busy (it answered {status}); try again") from None
            if status >= 500:
                raise UnavailableError(f"{registry} is failing; see its log") from None
            if error.error_code == _NO_SUCH_SCHEMA:
                raise UnknownSchemaError(f"{registry} lacks a record's schema; check registry.url") from None
            remedy = _REMEDIES.get(status, "check registry.url")
            raise SetupError(f"{registry} answered {status}; {remedy}") from None
        except Exception as error:  # its HTTP library's errors, which it does not wrap
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise SetupError(
                    f"the certificate of the registry at {self._url} is not trusted; check registry.ca_file"
                ) from None
            raise UnavailableError(
                f"no registry answers at {self._url} ({error}); start it, or correct registry.url"
            ) from None


def schemas_for(settings: Settings) -> Schemas:
    return RegistrySchemas(settings) if settings.registry.url else Schemas(settings)
