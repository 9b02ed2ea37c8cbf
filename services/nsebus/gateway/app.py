"""The routes, and their OpenAPI description."""

import importlib.metadata
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from fastapi import FastAPI, Query, Request, Response, WebSocket
from fastapi import Path as InPath
from fastapi.exceptions import RequestValidationError
from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nsebus.base import metrics
from nsebus.client import topics
from nsebus.gateway.access import check_request
from nsebus.gateway.encoding import encode
from nsebus.gateway.hub import Hub
from nsebus.gateway.models import Problem, Status, chain_model, page_model
from nsebus.gateway.parameters import (
    AnnouncementsQuery,
    BarsQuery,
    ChainQuery,
    NamesQuery,
    SearchQuery,
    describe,
)
from nsebus.gateway.queries import Queries
from nsebus.gateway.records import Refusal
from nsebus.gateway.stream import serve_socket

Route = TypeVar("Route", bound=Callable[..., Any])
_DESCRIPTION = """\
NSE's feeds as JSON, read-only. Each record is as `nsebus tail --json` prints it: prices are exact
strings, and times are in IST.

OpenAPI cannot describe the WebSocket at `/v1/stream?topic=&instrument=&symbol=&source=`. Each of its
frames is a record, or an object whose `event` is `caught_up`, `delete`, `retraction`, `repair`, `stale`,
`fresh` or `error`.
"""
_PROBLEMS = {
    401: "The token is missing or wrong.",
    403: "With no token set, the Host or the Origin is foreign.",
    404: "The symbol has no options, or none of that expiry.",
    409: "Several sources carry the symbol.",
    422: "A parameter is wrong.",
    429: "Too many requests for older records are waiting.",
    503: "The gateway has not caught up, or Kafka does not answer.",
}
_PAGE = Path(__file__).parent / "page"
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = [
    (b"content-security-policy", b"default-src 'self'; base-uri 'none'; frame-ancestors 'none'"),
    (b"x-content-type-options", b"nosniff"),
    (b"cache-control", b"no-store"),
]


def make_app(hub: Hub, token: str | None) -> ASGIApp:
    # FastAPI's own documentation pages load their scripts from another host.
    version = importlib.metadata.version("nsebus")
    app = FastAPI(
        title="nsebus gateway", description=_DESCRIPTION, version=version, docs_url=None, redoc_url=None
    )
    app.router.redirect_slashes = False
    app.add_exception_handler(Refusal, _handle_refusal)
    app.add_exception_handler(RequestValidationError, _handle_refusal)
    _add_routes(app, hub)
    for file in _PAGE.iterdir():
        if file.suffix in _MEDIA_TYPES:
            app.add_route(
                "/" if file.name == "index.html" else f"/page/{file.name}", _file(file), ["GET"], None, False
            )
    _complete_description(app, hub, has_token=token is not None)
    guarded = _guarded(app, token)
    # No browser adds a bearer token by itself, so another site's page can use only a token that it was given.
    return CORSMiddleware(guarded, ["*"], allow_headers=["authorization"]) if token else guarded


def _add_routes(app: FastAPI, hub: Hub) -> None:
    queries = Queries(hub)

    def get(path: str, model: Any, *statuses: int) -> Callable[[Route], Route]:
        problems: Any = {
            n: {"model": Problem, "description": _PROBLEMS[n]} for n in (*statuses, 401, 403, 503)
        }
        return app.get(path, response_model=model, responses=problems, generate_unique_id_function=_name)

    def get_page(path: str, topic: str, *statuses: int) -> Callable[[Route], Route]:
        return get(path, page_model(hub.streams[topic]), 422, *statuses)

    @get_page("/v1/latest", topics.LATEST)
    async def latest(query: Annotated[SearchQuery, Query()]) -> Response:
        """Each instrument's newest quote."""
        return _json(queries.current(topics.LATEST, query, query.q))

    @get_page("/v1/instruments", topics.INSTRUMENTS)
    async def instruments(query: Annotated[SearchQuery, Query()]) -> Response:
        """The listed securities and contracts."""
        return _json(queries.current(topics.INSTRUMENTS, query, query.q))

    if intervals := hub.bus.settings.bars.intervals:

        @get_page("/v1/bars", topics.bars(intervals[0]), 429)
        async def bars(query: Annotated[BarsQuery, Query()]) -> Response:
            """One instrument's bars, in order of time."""
            return _json(await queries.bars(query))

    @get_page("/v1/announcements", topics.CORPORATE_ANNOUNCEMENT, 429)
    async def announcements(query: Annotated[AnnouncementsQuery, Query()]) -> Response:
        """Companies' announcements."""
        return _json(await queries.announcements(query))

    @get_page("/v1/shareholding", topics.SHAREHOLDING)
    async def shareholding(query: Annotated[NamesQuery, Query()]) -> Response:
        """Each company's shareholding pattern, by period."""
        return _json(queries.current(topics.SHAREHOLDING, query))

    @get_page("/v1/results", topics.RESULTS)
    async def results(query: Annotated[NamesQuery, Query()]) -> Response:
        """Each company's financial results, by period."""
        return _json(queries.current(topics.RESULTS, query))

    @get("/v1/chains/{symbol}", chain_model(), 404, 409, 422)
    async def chain(
        symbol: Annotated[str, InPath(max_length=100)], query: Annotated[ChainQuery, Query()]
    ) -> Response:
        """A symbol's option chain."""
        return _json(queries.chain(symbol, query.expiry, query.source))

    @get("/v1/status", Status)
    async def status() -> Response:
        """Each source's health, with its gaps and dead letters."""
        return _json(await queries.status())

    @app.websocket("/v1/stream")
    async def stream(socket: WebSocket) -> None:
        await serve_socket(hub, socket)


def _complete_description(app: FastAPI, hub: Hub, *, has_token: bool) -> None:
    """Adds what depends on the settings. FastAPI keeps the description that it first made."""
    description = app.openapi()
    if has_token:
        description["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        description["security"] = [{"token": []}]
    for operation in (path["get"] for path in description["paths"].values()):
        del operation["responses"]["403" if has_token else "401"]
        for parameter in operation.get("parameters", ()):
            schema = parameter["schema"]
            schema |= schema.pop("anyOf", [{}])[0]  # a query string has no null
            if parameter["name"] == "interval":
                schema["enum"] = list(hub.bus.settings.bars.intervals)
            elif schema.get("type") == "array":
                schema["maxItems"] = hub.settings.max_names


def _guarded(app: ASGIApp, token: str | None) -> ASGIApp:
    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"].endswith("http.response.start"):
                message["headers"] = [*message["headers"], *_HEADERS]
                metrics.GATEWAY_REQUESTS.labels(message["status"]).inc()
            await send(message)

        try:
            check_request(scope["path"], Headers(scope=scope), token)
        except Refusal as refusal:
            await _refused(refusal)(scope, receive, send_with_headers)
        else:
            await app(scope, receive, send_with_headers if scope["type"] == "http" else send)

    return guard


def _name(route: Any) -> str:
    return str(route.name)


def _file(path: Path) -> Callable[[Request], Awaitable[Response]]:
    content = path.read_bytes()

    async def serve(_: Request) -> Response:
        return Response(content, media_type=_MEDIA_TYPES[path.suffix])

    return serve


def _json(body: object, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(encode(body), status, headers, "application/json")


def _refused(refusal: Refusal) -> Response:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "2"}, 503: {"Retry-After": "2"}}
    return _json({"detail": str(refusal)}, refusal.status, headers.get(refusal.status))


async def _handle_refusal(_: Request, error: Any) -> Response:
    return _refused(error if isinstance(error, Refusal) else Refusal(422, describe(error.errors())))
