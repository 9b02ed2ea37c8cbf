"""The routes, and their OpenAPI description."""

import importlib.metadata
import re
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any, TypeVar
from urllib.parse import quote

from fastapi import FastAPI, Query, Request, Response, WebSocket
from fastapi import Path as InPath
from fastapi.exceptions import RequestValidationError
from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nsebus.bus.cluster import Bus
from nsebus.client import topics
from nsebus.diagnostics.days import summarise_days
from nsebus.diagnostics.status.gathering import gather
from nsebus.diagnostics.status.problems import problems_in
from nsebus.gateway import charts, companies, markets
from nsebus.gateway.access import Access
from nsebus.gateway.encoding import encode
from nsebus.gateway.hub import Hub
from nsebus.gateway.models import (
    Problem,
    Status,
    chain_model,
    days_model,
    holders_model,
    numeric_fields,
    page_model,
)
from nsebus.gateway.parameters import (
    AnnouncementsQuery,
    BarsQuery,
    ChainQuery,
    Day,
    FilingsQuery,
    HoldersQuery,
    LatestQuery,
    Name,
    Paged,
    SearchQuery,
    describe,
)
from nsebus.gateway.records import Filter, Refusal
from nsebus.gateway.replies import Asker, page_of
from nsebus.gateway.stream import serve_socket
from nsebus.gateway.threads import SharedAnswer
from nsebus.reader.days import DayCatalogue
from nsebus.runtime import metrics

Route = TypeVar("Route", bound=Callable[..., Any])
_DESCRIPTION = """\
NSE's feeds as JSON, read-only. Each record is as `nsebus tail --json` prints it: prices are exact
strings, and times are in IST.

OpenAPI cannot describe the WebSocket at `/v1/stream`. With no query string it takes requests, such as
`{"op": "subscribe", "id": "a", "topic": "latest", "symbols": ["TCS"]}`. With `?topic=` it follows that topic.
"""
_PROBLEMS = {
    401: "The token is missing, wrong, expired or revoked.",
    403: "The token does not see this. With no token set: the request is forwarded, or another site's.",
    404: "There is no such instrument, chain or attachment.",
    409: "Several sources carry the symbol.",
    410: "The answer would not be whole.",
    422: "A parameter is wrong.",
    429: "This client has too many requests in hand.",
    503: "The gateway has not caught up, or Kafka does not answer.",
}
_STATUS_SECONDS = 2
_BYTES = "application/octet-stream"
_PAGE = Path(__file__).parent / "page"
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = [
    (b"content-security-policy", b"default-src 'self'; base-uri 'none'; frame-ancestors 'none'"),
    (b"x-content-type-options", b"nosniff"),
    (b"cache-control", b"no-store"),
]


def make_app(hub: Hub, access: Access) -> ASGIApp:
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
    app.openapi = cache(partial(_description, app, hub, has_token=access.secret is not None))  # type: ignore[method-assign]
    guarded = _guarded(app, hub, access)
    if access.secret is None:
        return guarded
    # No browser adds a bearer token by itself, so another site's page can use only a token that it was given.
    return CORSMiddleware(guarded, ["*"], allow_headers=["authorization"], expose_headers=["*"])


def _add_routes(app: FastAPI, hub: Hub) -> None:
    report = SharedAnswer(partial(_report, hub.bus), _STATUS_SECONDS)
    all_days = SharedAnswer(lambda: summarise_days(DayCatalogue.of(hub.bus)), _STATUS_SECONDS)

    def get(path: str, model: Any, *statuses: int) -> Callable[[Route], Route]:
        problems: Any = {
            n: {"model": Problem, "description": _PROBLEMS[n]} for n in (*statuses, 401, 403, 429, 503)
        }
        return app.get(path, response_model=model, responses=problems, generate_unique_id_function=_name)

    def get_page(path: str, topic: str, *statuses: int) -> Callable[[Route], Route]:
        return get(path, page_model(hub.streams[topic]), 410, 422, *statuses)

    def asker(request: Request) -> Asker:
        return Asker(hub, request.state.caller)

    @get_page("/v1/latest", topics.LATEST)
    async def latest(request: Request, query: Annotated[LatestQuery, Query()]) -> Response:
        """Each instrument's newest quote."""
        return _json(await markets.latest(asker(request), query))

    @get_page("/v1/instruments", topics.INSTRUMENTS)
    async def instruments(request: Request, query: Annotated[SearchQuery, Query()]) -> Response:
        """The listed securities and contracts."""
        return _json(await markets.instruments(asker(request), query))

    if hub.bus.settings.bars.intervals:

        @get_page("/v1/bars", topics.bars(hub.bus.settings.bars.intervals[0]), 404)
        async def bars(request: Request, query: Annotated[BarsQuery, Query()]) -> Response:
            """Each named instrument's bars, in order of time."""
            return _json(await charts.bars(asker(request), query))

    @get("/v1/chains/{symbol:path}", chain_model(), 404, 409, 410, 422)
    async def chain(
        request: Request,
        symbol: Annotated[str, InPath(max_length=100)],
        query: Annotated[ChainQuery, Query()],
    ) -> Response:
        """A symbol's option chain."""
        return _json(await markets.chain(asker(request), symbol, query))

    @get_page("/v1/announcements", topics.CORPORATE_ANNOUNCEMENT)
    async def announcements(request: Request, query: Annotated[AnnouncementsQuery, Query()]) -> Response:
        """Companies' announcements."""
        return _json(await companies.announcements(asker(request), query))

    @get("/v1/attachments/{source}/{trade_date}/{sequence}/{name:path}", None, 404, 410, 422)
    async def attachment(
        request: Request, source: Name, trade_date: Day, sequence: int, name: str
    ) -> Response:
        """An announcement's file, as a download. The announcement's `attachment_url` leads here."""
        content = await companies.attachment(asker(request), source, trade_date, sequence, name)
        return Response(content, headers=download_headers(name), media_type=_BYTES)

    @get_page("/v1/shareholding", topics.SHAREHOLDING)
    async def shareholding(request: Request, query: Annotated[FilingsQuery, Query()]) -> Response:
        """Each company's shareholding pattern, by period."""
        return _json(await companies.filings(asker(request), topics.SHAREHOLDING, query))

    @get_page("/v1/results", topics.RESULTS)
    async def results(request: Request, query: Annotated[FilingsQuery, Query()]) -> Response:
        """Each company's financial results, by period."""
        return _json(await companies.filings(asker(request), topics.RESULTS, query))

    @get("/v1/holders", holders_model(), 410, 422)
    async def holders(request: Request, query: Annotated[HoldersQuery, Query()]) -> Response:
        """What a holder owns, by each company's newest filing."""
        return _json(await companies.holders(asker(request), query))

    @get("/v1/days", days_model(), 422)
    async def days(request: Request, query: Annotated[Paged, Query()]) -> Response:
        """Each source's trade dates, the oldest first: whether they are whole, and where they are kept."""
        own = asker(request)
        wanted = Filter(sources=own.caller.may_see(query.source))
        hub.check_started()
        visible = (day for day in await all_days.get() if wanted.takes_source(day.source))
        page = page_of(
            ((f"{day.trade_date}|{day.source}", day) for day in visible), query.after, own.limit(query)
        )
        return _json(await own.reply(page, encode, {}))

    @get("/v1/status", Status)
    async def status(request: Request) -> Response:
        """Each source's health, with its gaps and dead letters."""
        request.state.caller.check_is_operator("/v1/status")
        hub.check_started()
        return _json(await report.get())


def download_headers(name: str) -> dict[str, str]:
    """The name is a feed's text, so it can end no header, name no folder, and choose no media type."""
    plain = re.sub(r"[^A-Za-z0-9._-]", "_", name)
    whole = "".join(each if each.isprintable() and each not in "/\\" else "_" for each in name)
    disposition = f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(whole, safe='')}"
    return {"Content-Disposition": disposition}


def _report(bus: Bus) -> str:
    report = gather(bus)
    return encode(asdict(report) | {"problems": problems_in(report)})


def _description(app: FastAPI, hub: Hub, *, has_token: bool) -> dict[str, Any]:
    """FastAPI's, with what depends on the settings."""
    description = FastAPI.openapi(app)
    if has_token:
        description["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        description["security"] = [{"token": []}]
    for operation in (path["get"] for path in description["paths"].values()):
        if operation["operationId"] == "attachment":
            operation["responses"]["200"]["content"] = {_BYTES: {}}
        if not has_token:
            del operation["responses"]["401"]
        for parameter in operation.get("parameters", ()):
            schema = parameter["schema"]
            schema |= schema.pop("anyOf", [{}])[0]  # a query string has no null
            if parameter["name"] == "interval":
                schema["examples"] = list(hub.bus.settings.bars.intervals)
            elif parameter["name"] == "sort":
                fields = numeric_fields(hub.streams[topics.LATEST])
                schema["enum"] = [sign + field for field in fields for sign in ("", "-")]
            elif schema.get("type") == "array":
                schema["maxItems"] = hub.settings.max_names
    return description


def _guarded(app: ASGIApp, hub: Hub, access: Access) -> ASGIApp:
    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] == "/health":  # a load balancer has no token, and must not wait for a turn
            hub.check_started()
            return await PlainTextResponse("ok\n")(scope, receive, send)
        caller = access.admit(scope["path"], Headers(scope=scope))
        scope["state"] = {"caller": caller}
        if caller and (scope["type"], scope["path"]) == ("websocket", "/v1/stream"):
            # Not through FastAPI, whose layers every frame would pass.
            return await serve_socket(hub, access, caller, WebSocket(scope, receive, send))
        if caller is None or scope["type"] != "http":
            return await app(scope, receive, send)
        share = hub.shares.of(caller.name)
        with share.requests.one():
            await share.start()
            await app(scope, receive, send)

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"].endswith("http.response.start"):
                message["headers"] = [*message["headers"], *_HEADERS]
                metrics.GATEWAY_REQUESTS.labels(message["status"]).inc()
            await send(message)

        try:
            await answer(scope, receive, send_with_headers if scope["type"] == "http" else send)
        except Refusal as refusal:
            await _refused(refusal)(scope, receive, send_with_headers)

    return guard


def _name(route: Any) -> str:
    return str(route.name)


def _file(path: Path) -> Callable[[Request], Awaitable[Response]]:
    content = path.read_bytes()

    async def serve(_: Request) -> Response:
        return Response(content, media_type=_MEDIA_TYPES[path.suffix])

    return serve


def _json(text: str, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(text, status, headers, "application/json")


def _refused(refusal: Refusal) -> Response:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "2"}, 503: {"Retry-After": "2"}}
    return _json(encode({"detail": str(refusal)} | refusal.more), refusal.status, headers.get(refusal.status))


async def _handle_refusal(_: Request, error: Any) -> Response:
    return _refused(error if isinstance(error, Refusal) else Refusal(422, describe(error.errors())))
