"""A TCP feed's user and password, and the lock that keeps refused ones from being tried again."""

import hashlib
import re
import secrets
from contextlib import suppress
from pathlib import Path

from nsebus.base.errors import SetupError
from nsebus.base.settings import Feed, Source
from nsebus.codec.session import PASSWORD_WIDTHS, USER_WIDTH, Login, ReplyCode
from nsebus.receiver.state import StateFile

_SHORTEST_PASSWORD = 6
_CAUSES = {
    ReplyCode.WRONG_CREDENTIALS: "wrong user or password",
    ReplyCode.BAD_REQUEST: "the request is not correct",
}
REFUSALS = frozenset(_CAUSES)


def credentials_of(name: str, source: Source) -> Login:
    """Read anew for each login, since `nsebus password` may have rewritten the password's file."""
    if not source.user or len(source.user.encode()) > USER_WIDTH:
        raise SetupError(f"{name} needs a user id of up to {USER_WIDTH} characters; set sources.{name}.user")
    password, width = source.password(name), PASSWORD_WIDTHS[source.feed]
    if not (password.isascii() and password.isprintable() and 0 < len(password) <= width):
        raise SetupError(f"the password of {name} is not 1 to {width} ASCII characters; correct it")
    return Login(source.user, password)


def check_new_password(feed: Feed, current: Login, new: str) -> None:
    longest = PASSWORD_WIDTHS[feed] - 1
    rules = {
        f"have {_SHORTEST_PASSWORD} to {longest} characters": _SHORTEST_PASSWORD <= len(new) <= longest,
        "hold only letters and digits": new.isascii() and new.isalnum(),
        "start with a letter": re.match("[A-Za-z]", new) is not None,
        "differ from the user id": new.lower() != current.user.lower(),
        "differ from the current one": new != current.password,
    }
    if broken := [rule for rule, holds in rules.items() if not holds]:
        raise SetupError(f"the new password must {' and '.join(broken)}; choose another")


class Refusal(StateFile):
    outcome: int
    salt: str
    fingerprint: str


class RefusalLock:
    """Repeated wrong logins can get an account blocked, so one refusal outlasts any number of restarts."""

    def __init__(self, name: str, folder: Path) -> None:
        self._name = name
        self._path = folder / "refused.json"

    def check(self, login: Login) -> None:
        refusal = Refusal.load(self._path)
        if refusal and refusal.fingerprint == _fingerprint(login, refusal.salt):
            raise self._error("earlier refused", refusal.outcome)

    def close(self, login: Login, outcome: int) -> SetupError:
        salt = secrets.token_hex(16)
        Refusal(outcome=outcome, salt=salt, fingerprint=_fingerprint(login, salt)).save(self._path)
        return self._error("refused", outcome)

    def open(self) -> None:
        with suppress(OSError):
            self._path.unlink()

    def _error(self, verb: str, outcome: int) -> SetupError:
        return SetupError(
            f"NSE {verb} the login of {self._name} ({outcome}: {_CAUSES[ReplyCode(outcome)]}); "
            f"correct its user or password, or delete {self._path} to try the same again"
        )


def _fingerprint(login: Login, salt: str) -> str:
    """Slow, and so short that thousands of even the shortest passwords share it."""
    secret = f"{login.user}\0{login.password}".encode()
    return hashlib.scrypt(secret, salt=salt.encode(), n=1 << 14, r=8, p=1, dklen=3).hex()
