"""Who may ask. With no token, only this machine and the gateway's own page; with one, whoever has a token."""

import base64
import hmac
import time
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from starlette.datastructures import Headers

from nsebus.base.errors import SetupError
from nsebus.base.settings.gateway import TOKEN_VARIABLE
from nsebus.gateway.records import Refusal
from nsebus.gateway.tokens import Caller, revoked_names, verify

SUBPROTOCOL = "nsebus"
"""A browser cannot set a socket's headers, so it offers this and `bearer.` with the token in base64url."""
_FORWARDING = {"forwarded", "via", "x-real-ip", "x-client-ip", "true-client-ip", "cf-connecting-ip"}


class Access:
    """The rules that follow from the gateway's own token. Each check raises a Refusal."""

    def __init__(self, secret: str | None, revoked_file: Path) -> None:
        self.secret = secret
        self._revoked_file = revoked_file

    def check_host(self, host: str) -> None:
        if not (self.secret or _is_loopback(host)):
            raise SetupError(
                f"with no token the gateway listens on loopback only, not on {host}; "
                f"set {TOKEN_VARIABLE} or gateway.token_file"
            )

    def admit(self, path: str, headers: Headers) -> Caller | None:
        """None for a path that holds no data."""
        if self.secret is None:
            _check_is_local(headers)
        return self.holder_of(_token_in(headers)) if path.startswith("/v1") else None

    def holder_of(self, token: str) -> Caller:
        if self.secret is None or (token.isascii() and hmac.compare_digest(token, self.secret)):
            return Caller()
        caller = verify(self.secret, token)
        self.check_still_good(caller)
        return caller

    def check_still_good(self, caller: Caller) -> None:
        if time.time() >= caller.expires:
            raise Refusal(401, "the token has expired; get a new one")
        try:
            is_revoked = caller.name and caller.name in revoked_names(self._revoked_file)
        except SetupError:
            raise Refusal(503, "the gateway cannot read gateway.revoked_file; tell its operator") from None
        if is_revoked:
            raise Refusal(401, f"the name {caller.name} has been revoked; ask the gateway's operator")


def _check_is_local(headers: Headers) -> None:
    """Any site can make a browser call loopback, or point a name of its own there."""
    if any(name in _FORWARDING or name.startswith("x-forwarded-") for name in headers):
        raise Refusal(403, f"a proxy forwarded this request; set {TOKEN_VARIABLE} to serve through one")
    host = headers.get("host", "")
    name = None
    with suppress(ValueError):
        name = None if "@" in host else urlsplit(f"//{host}").hostname
    if not _is_loopback(name or ""):
        raise Refusal(403, "the Host is not this machine; use 127.0.0.1, or give the gateway a token")
    if headers.get("origin") not in (None, f"http://{host}", f"https://{host}"):
        raise Refusal(403, "the Origin is another site; give the gateway a token to serve other sites")


def _token_in(headers: Headers) -> str:
    scheme, _, token = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return token.strip()
    for offered in ",".join(headers.getlist("sec-websocket-protocol")).split(","):
        scheme, _, encoded = offered.strip().partition(".")
        if scheme == "bearer":
            with suppress(ValueError):
                return base64.urlsafe_b64decode(f"{encoded}==").decode()
    return ""


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host.lower() == "localhost"
