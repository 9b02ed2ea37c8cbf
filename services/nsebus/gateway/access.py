"""Who may ask. With no token, only this machine and the gateway's own page; with one, whoever has it."""

import base64
import hmac
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers

from nsebus.base.errors import SetupError
from nsebus.base.settings.gateway import TOKEN_VARIABLE
from nsebus.gateway.records import Refusal

SUBPROTOCOL = "nsebus"
"""A browser cannot set a socket's headers, so it offers this and `bearer.` with the token in base64url."""


def check_host(host: str, token: str | None) -> None:
    if not (token or _is_loopback(host)):
        raise SetupError(
            f"with no token the gateway listens on loopback only, not on {host}; "
            f"set {TOKEN_VARIABLE} or gateway.token_file"
        )


def check_request(path: str, headers: Headers, token: str | None) -> None:
    if token is None:
        _check_is_local(headers)
    elif path.startswith("/v1") and not _has_token(headers, token.encode()):
        raise Refusal(401, "the token is missing or wrong; send the gateway's token as a bearer token")


def _check_is_local(headers: Headers) -> None:
    """Any site can make a browser call loopback, or point a name of its own there."""
    host, name = headers.get("host", ""), None
    with suppress(ValueError):
        name = None if "@" in host else urlsplit(f"//{host}").hostname
    if not _is_loopback(name or ""):
        raise Refusal(403, "the Host is not this machine; use 127.0.0.1, or give the gateway a token")
    if headers.get("origin") not in (None, f"http://{host}", f"https://{host}"):
        raise Refusal(403, "the Origin is another site; give the gateway a token to serve other sites")


def _has_token(headers: Headers, token: bytes) -> bool:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return hmac.compare_digest(given.strip().encode(), token)
    expected = b"bearer." + base64.urlsafe_b64encode(token).rstrip(b"=")
    offered = ",".join(headers.getlist("sec-websocket-protocol")).split(",")
    return any(hmac.compare_digest(each.strip().encode(), expected) for each in offered)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host.lower() == "localhost"
