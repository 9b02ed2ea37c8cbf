"""The schemas in `schemas/`, read-only, over the REST API of Confluent's registry."""

import json
from collections.abc import Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import unquote, urlsplit

from nsebus.base import metrics
from nsebus.base.settings import Settings
from nsebus.bus.catalogue import catalogue
from nsebus.bus.schema_files import SchemaFile, bundled

Answer = tuple[int, Any]

_MAX_BODY = 1 << 20
_NO_SUBJECT: Answer = 404, {"error_code": 40401, "message": "Subject not found."}
_NO_VERSION: Answer = 404, {"error_code": 40402, "message": "Version not found."}
_NO_SCHEMA: Answer = 404, {"error_code": 40403, "message": "Schema not found."}
_NO_ROUTE: Answer = 404, {"error_code": 404, "message": "Not found."}
_READ_ONLY: Answer = 405, {"error_code": 40501, "message": "This registry is read-only."}


class SchemaCatalogue:
    def __init__(self, settings: Settings) -> None:
        self._prefix = settings.prefix
        self._topics = {name: bundled()[t.schema_name] for name, t in catalogue(settings).items() if t.schema}
        self._by_id = {str(file.id): file for files in bundled().values() for file in files}

    def get(self, path: list[str]) -> Answer:
        match path:
            case []:
                return 200, {}
            case ["subjects"]:
                return 200, [self._subject(topic) for topic in self._topics]
            case ["schemas", "types"]:
                return 200, ["AVRO"]
            case ["config", *_]:
                return 200, {"compatibilityLevel": "FULL_TRANSITIVE"}
            case ["mode", *_]:
                return 200, {"mode": "READONLY"}
            case ["schemas", "ids", schema_id, *rest]:
                return (
                    self._get_by_id(self._by_id[schema_id], rest) if schema_id in self._by_id else _NO_SCHEMA
                )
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

    def _get_by_id(self, file: SchemaFile, rest: list[str]) -> Answer:
        subjects = [self._subject(topic) for topic, files in self._topics.items() if file in files]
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
        """Under any prefix, since a replay's topics have the same schemas."""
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
