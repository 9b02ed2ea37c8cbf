"""The bundled schemas and a team's own, read-only, over the REST API of Confluent's registry."""

import json
import threading
import time
from collections.abc import Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import unquote, urlsplit

from confluent_kafka import KafkaException

from nsebus.base.errors import NsebusError
from nsebus.base.settings import Settings
from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.own_schemas import FIRST_OWN_ID, read_own_schemas
from nsebus.bus.schema_files import SchemaFile, bundled
from nsebus.runtime import metrics

Answer = tuple[int, Any]

_MAX_BODY = 1 << 20
_NO_SUBJECT: Answer = 404, {"error_code": 40401, "message": "Subject not found."}
_NO_VERSION: Answer = 404, {"error_code": 40402, "message": "Version not found."}
_NO_SCHEMA: Answer = 404, {"error_code": 40403, "message": "Schema not found."}
_NO_ROUTE: Answer = 404, {"error_code": 404, "message": "Not found."}
_READ_ONLY: Answer = 405, {"error_code": 40501, "message": "This registry is read-only."}
_NO_KAFKA: Answer = 503, {"error_code": 50001, "message": "Kafka, which holds that schema, does not answer."}
_KAFKA_SECONDS = 2


class OwnVersions:
    """The schemas of a team's own topics, as last read from Kafka. The bundled ones need no Kafka."""

    def __init__(self, settings: Settings) -> None:
        impatient = settings.kafka.model_copy(update={"timeout_seconds": _KAFKA_SECONDS})
        self._settings = settings.model_copy(update={"kafka": impatient})
        self._bus: Bus | None = None
        self._lock, self._read_at, self._is_current = threading.Lock(), 0.0, False
        self.by_topic: dict[str, list[SchemaFile]] = {}

    def refresh(self) -> bool:
        """False if Kafka did not answer. Requests that wait together share one read."""
        asked_at = time.monotonic()
        with self._lock:
            if self._read_at < asked_at:
                self._read_at = time.monotonic()
                try:
                    self._bus = self._bus or Bus(self._settings)
                    self.by_topic, self._is_current = read_own_schemas(self._bus).versions, True
                except (NsebusError, KafkaException):
                    self._bus, self._is_current = None, False  # `nsebus up` may come back on another port
            return self._is_current

    def with_id(self, schema_id: int) -> SchemaFile | None:
        return next(
            (file for files in self.by_topic.values() for file in files if file.id == schema_id), None
        )


class SchemaCatalogue:
    def __init__(self, settings: Settings) -> None:
        self._prefix = settings.prefix
        self._topics = {name: bundled()[t.schema_name] for name, t in catalogue(settings).items() if t.schema}
        self._by_id = {str(file.id): file for files in bundled().values() for file in files}
        self._own = OwnVersions(settings)

    def get(self, path: list[str]) -> Answer:
        match path:
            case []:
                return 200, {}
            case ["subjects"]:
                self._own.refresh()
                return 200, [self._subject(topic) for topic in (*self._topics, *self._own.by_topic)]
            case ["schemas", "types"]:
                return 200, ["AVRO"]
            case ["config", *_]:
                return 200, {"compatibilityLevel": "FULL_TRANSITIVE"}
            case ["mode", *_]:
                return 200, {"mode": "READONLY"}
            case ["schemas", "ids", schema_id, *rest]:
                return self._get_by_id(schema_id, rest)
            case ["subjects", subject, "versions", *rest]:
                return self._get_versions(subject, rest)
        return _NO_ROUTE

    def post(self, path: list[str], body: bytes) -> Answer:
        """Only the look-up of a schema that is here already, which is all that a reader asks."""
        if len(path) != 2 or path[0] != "subjects":
            return _READ_ONLY
        try:
            wanted = json.loads(json.loads(body)["schema"])
        except (ValueError, KeyError, TypeError):
            return 422, {"error_code": 42201, "message": "Invalid schema."}
        files = self._files_of(path[1])
        found = next((file for file in files if file.schema == wanted), None)
        return (200, _describe(path[1], found)) if found else _NO_SCHEMA if files else _NO_SUBJECT

    def _get_by_id(self, schema_id: str, rest: list[str]) -> Answer:
        file = self._by_id.get(schema_id)
        if schema_id.isdecimal() and len(schema_id) == len(str(FIRST_OWN_ID)):
            if not self._own.with_id(int(schema_id)) and not self._own.refresh():
                return _NO_KAFKA
            file = self._own.with_id(int(schema_id))
        if file is None:
            return _NO_SCHEMA
        topics = self._topics | self._own.by_topic
        subjects = [self._subject(topic) for topic, files in topics.items() if file in files]
        answers: Mapping[str, Any] = {
            "": {"schema": json.dumps(file.schema)},
            "schema": file.schema,
            "subjects": subjects,
            "versions": [{"subject": subject, "version": file.version} for subject in subjects],
        }
        return (200, answers["/".join(rest)]) if "/".join(rest) in answers else _NO_ROUTE

    def _get_versions(self, subject: str, rest: list[str]) -> Answer:
        files = self._files_of(subject)
        if not files:
            return _NO_SUBJECT
        if not rest:
            return 200, [file.version for file in files]
        versions = {str(file.version): file for file in files} | {"latest": files[-1], "-1": files[-1]}
        if rest[0] not in versions:
            return _NO_VERSION
        file = versions[rest[0]]
        return (200, file.schema) if rest[1:] == ["schema"] else (200, _describe(subject, file))

    def _subject(self, topic: str) -> str:
        return f"{self._prefix}.{topic}-value"

    def _files_of(self, subject: str) -> list[SchemaFile]:
        """A bundled one's under any prefix, since a replay's topics have the same schemas."""
        name = subject.removeprefix(f"{self._prefix}.").removesuffix("-value")
        if subject == self._subject(name) and name not in self._topics:
            self._own.refresh()
            if name in self._own.by_topic:
                return self._own.by_topic[name]
        topics = [topic for topic in self._topics if subject.endswith(f".{topic}-value")]
        return self._topics[max(topics, key=len)] if topics else []


def _describe(subject: str, file: SchemaFile) -> dict[str, Any]:
    return {"subject": subject, "version": file.version, "id": file.id, "schema": json.dumps(file.schema)}


def handler_for(schemas: SchemaCatalogue) -> type[BaseHTTPRequestHandler]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 30

        def do_GET(self) -> None:
            self._answer(*schemas.get(self._parts()))

        def do_POST(self) -> None:
            length = self.headers.get("Content-Length", "")
            body = self.rfile.read(min(int(length), _MAX_BODY)) if length.isdecimal() else b""
            self._answer(*schemas.post(self._parts(), body))

        def do_PUT(self) -> None:
            self._answer(*_READ_ONLY)

        do_DELETE = do_PUT

        def log_message(self, format: str, *args: Any) -> None:
            """The metric counts requests."""

        def _parts(self) -> list[str]:
            return [unquote(part) for part in urlsplit(self.path).path.split("/") if part]

        def _answer(self, status: int, content: Any) -> None:
            body = json.dumps(content).encode()
            metrics.REGISTRY_REQUESTS.labels(str(status)).inc()
            self.send_response(HTTPStatus(status))
            self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    return Handler
