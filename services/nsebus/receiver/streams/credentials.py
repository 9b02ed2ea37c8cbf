"""A TCP feed's user and password, and the lock that keeps refused ones from being tried again."""

import hashlib
import re
import secrets
from contextlib import suppress
from pathlib import Path

from nsebus.base.errors import SetupError
from nsebus.base.settings import Feed, Source
from nsebus.codec.session import USER_WIDTH, Login, Reply, ReplyCode
from nsebus.feeds.catalogue import SPECS
from nsebus.receiver.state import StateFile

_SHORTEST_PASSWORD = 6
_CAUSES: dict[int, str] = {
    ReplyCode.WRONG_CREDENTIALS: "wrong user or password",
    ReplyCode.BAD_REQUEST: "the request is not correct",
}
# An unknown code may be a passing trouble, such as a stale session, unless its text is about the account.
_TRIES_IF_UNKNOWN = 3
_ACCOUNT_TROUBLE = re.compile(r"\bb?lock|disabl|suspend|expir|deactivat|inactive|passw", re.IGNORECASE)


def credentials_of(name: str, source: Source) -> Login:
    """Read anew for each login, since `nsebus password` may have rewritten the password's file."""
    if not source.user or len(source.user.encode()) > USER_WIDTH:
        raise SetupError(f"{name} needs a user id of up to {USER_WIDTH} characters; set sources.{name}.user")
    password = source.password(name)
    width = source.spec.login.password_width
    if not (password.isascii() and password.isprintable() and 0 < len(password) <= width):
        raise SetupError(f"the password of {name} is not 1 to {width} ASCII characters; correct it")
    return Login(source.user, password)


def check_new_password(feed: Feed, current: Login, new: str) -> None:
    longest = SPECS[feed].login.password_width - 1
    rules = {
        f"have {_SHORTEST_PASSWORD} to {longest} characters": _SHORTEST_PASSWORD <= len(new) <= longest,
        "hold only letters and digits": new.isascii() and new.isalnum(),
        "start with a letter": re.match("[A-Za-z]", new) is not None,
        "differ from the user id": new.lower() != current.user.lower(),
        "differ from the current one": new != current.password,
    }
    broken = [rule for rule, holds in rules.items() if not holds]
    if broken:
        raise SetupError(f"the new password must {' and '.join(broken)}; choose another")


class RefusedLogin(StateFile):
    """The last refusal of a user and password, as `refused.json` holds it."""

    outcome: int
    salt: str
    fingerprint: str
    text: str = ""
    tries_left: int = 0


class RefusalLock:
    """Stops logins that NSE has refused, across restarts, since repeating them can get an account locked."""

    def __init__(self, name: str, folder: Path) -> None:
        self._name = name
        self._path = folder / "refused.json"
        self._unsaved: RefusedLogin | None = None

    def check(self, login: Login) -> None:
        refusal = self._refusal_of(login)
        if refusal and not refusal.tries_left:
            raise self._error("earlier refused", refusal)

    def refused(self, login: Login, reply: Reply) -> int:
        """Records a refusal, and gives the tries that are left. Raises SetupError if there are none."""
        earlier = self._refusal_of(login)
        tries = earlier.tries_left if earlier else _TRIES_IF_UNKNOWN
        is_final = reply.outcome in _CAUSES or _ACCOUNT_TROUBLE.search(reply.text)
        salt = secrets.token_hex(16)
        refusal = RefusedLogin(
            outcome=reply.outcome,
            text=reply.text,
            tries_left=0 if is_final else max(tries - 1, 0),
            salt=salt,
            fingerprint=_fingerprint(login, salt),
        )
        self._unsaved = None if refusal.save(self._path) else refusal
        if not refusal.tries_left:
            raise self._error("refused", refusal)
        return refusal.tries_left

    def accepted(self) -> None:
        self._unsaved = None
        with suppress(OSError):
            self._path.unlink()

    def _refusal_of(self, login: Login) -> RefusedLogin | None:
        refusal = self._unsaved or RefusedLogin.load(self._path)
        return refusal if refusal and refusal.fingerprint == _fingerprint(login, refusal.salt) else None

    def _error(self, verb: str, refusal: RefusedLogin) -> SetupError:
        cause = _CAUSES.get(refusal.outcome)
        said = f"{refusal.outcome}: {cause or 'a code that nsebus does not know'}"
        saying = f', saying "{refusal.text}"' if refusal.text else ""
        remedy = "correct its user or password, or" if cause else "settle that with NSE, then"
        return SetupError(
            f"NSE {verb} the login of {self._name} ({said}){saying}; "
            f"{remedy} delete {self._path} to try the same again"
        )


def _fingerprint(login: Login, salt: str) -> str:
    """Slow, and so short that thousands of even the shortest passwords share it."""
    secret = f"{login.user}\0{login.password}".encode()
    return hashlib.scrypt(secret, salt=salt.encode(), n=1 << 14, r=8, p=1, dklen=3).hex()
