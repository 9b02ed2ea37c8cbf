"""Clients' tokens: JWTs that are signed with the gateway's own token, and the list of revoked names."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Annotated, NamedTuple

import jwt
from pydantic import BaseModel, Field, ValidationError

from nsebus.base.errors import SetupError
from nsebus.base.settings.gateway import TOKEN_VARIABLE
from nsebus.gateway.records import Refusal

_ALGORITHM = "HS256"
_SHORTEST_SECRET = 32
"""Whoever holds a JWT can try secrets against it, at any speed."""


class Caller(NamedTuple):
    """Who is asking. The default is the operator, who has the gateway's own token or needs none."""

    name: str = ""
    sources: frozenset[str] | None = None
    """None is every source."""
    expires: float = float("inf")
    """In seconds since 1970."""

    def may_see(self, source: str | None) -> frozenset[str] | None:
        """The sources of a request that names this one, or none."""
        if source is None:
            return self.sources
        if self.sources is not None and source not in self.sources:
            raise Refusal(403, f"this token does not see {source!r}; use {', '.join(sorted(self.sources))}")
        return frozenset([source])

    def check_is_operator(self, what: str) -> None:
        if self.name:
            raise Refusal(403, f"a client's token does not see {what}; use the gateway's own token")


class _Claims(BaseModel):
    sub: Annotated[str, Field(max_length=100, pattern=r"^[!-~]([ -~]*[!-~])?$")]
    """It must be able to stand as a line of the revoked names."""
    sources: Annotated[list[str], Field(min_length=1)]
    exp: float


def issue(secret: str | None, name: str, sources: list[str], life: timedelta) -> str:
    """A token for one client. It raises SetupError if the gateway would not accept it."""
    if secret is None or len(secret) < _SHORTEST_SECRET:
        raise SetupError(
            f"signing needs the gateway's own token, of at least {_SHORTEST_SECRET} characters; "
            f"set {TOKEN_VARIABLE} or gateway.token_file as the gateway has it"
        )
    expires = datetime.now(UTC) + life
    return jwt.encode({"sub": _checked(name), "sources": sources, "exp": expires}, secret, _ALGORITHM)


def verify(secret: str, token: str) -> Caller:
    """Who holds this token. It raises a Refusal unless the secret signed it and it is still good."""
    wrong = Refusal(401, "the token is missing or wrong; send the gateway's or a client's as a bearer token")
    if len(secret) < _SHORTEST_SECRET or not token.isascii():
        raise wrong
    try:
        # A login service's clock may run ahead of ours, and `iat` decides nothing.
        decoded = jwt.decode(token, secret, [_ALGORITHM], options={"verify_iat": False})
        claims = _Claims.model_validate(decoded)
    except jwt.ExpiredSignatureError:
        raise Refusal(401, "the token has expired; get a new one") from None
    except jwt.InvalidTokenError:
        raise wrong from None
    except ValidationError as error:
        claim = error.errors()[0]["loc"][0]
        raise Refusal(401, f"the token's {claim} is missing or wrong; give sub, sources and exp") from None
    return Caller(claims.sub, frozenset(claims.sources), claims.exp)


def revoke(file: Path, name: str) -> None:
    """Adds the name to the file, which has one a line."""
    if _checked(name) not in revoked_names(file):
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("a") as names:
            names.write(f"\n{name}\n")  # an editor may have left the last line open


def revoked_names(file: Path) -> frozenset[str]:
    """As the file has them now. There are none until it exists."""
    try:
        status = file.stat()
        return _read_names(file, (status.st_ino, status.st_mtime_ns, status.st_size))
    except FileNotFoundError:
        return frozenset()
    except (OSError, UnicodeError):
        raise SetupError(f"cannot read {file} as UTF-8; correct it, or gateway.revoked_file") from None


@lru_cache(1)
def _read_names(file: Path, _version: object) -> frozenset[str]:
    return frozenset(line.strip() for line in file.read_text("utf-8-sig").splitlines())


def _checked(name: str) -> str:
    try:
        return _Claims(sub=name, sources=[""], exp=0).sub
    except ValidationError:
        raise SetupError(f"{name!r} cannot name a client; use up to 100 printable ASCII characters") from None
