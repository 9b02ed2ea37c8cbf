"""Changes a TCP feed's password at NSE, and in the file that holds it."""

import os
import socket
import stat
from contextlib import suppress
from pathlib import Path

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.files import replacing
from nsebus.base.settings import Settings, Source
from nsebus.base.settings.source import default_password_variable
from nsebus.codec.session import Login, Reply, ReplyCode
from nsebus.receiver.service import check_receivable
from nsebus.receiver.state import state_folder
from nsebus.receiver.streams.credentials import RefusalLock, check_new_password, credentials_of
from nsebus.receiver.streams.login import connect, log_in

_ABOUT_THE_NEW_PASSWORD = (ReplyCode.LOGGED_IN, ReplyCode.NEW_PASSWORD_REFUSED, ReplyCode.BAD_REQUEST)


class PasswordChange:
    """One change of a source's password."""

    def __init__(self, settings: Settings, name: str) -> None:
        """Checks all that can be checked before anyone is asked for a new password."""
        self._name = name
        self._source = source = settings.source(name)
        if source.arrives_by != "tcp":
            raise SetupError(f"{name} comes by {source.arrives_by}, which has no password; name a TCP source")
        check_receivable(name, source)
        self._login = credentials_of(name, source)
        self._lock = RefusalLock(name, state_folder(settings, name))
        self._lock.check(self._login)

    def to(self, new: str) -> str:
        """Gives what to tell the user."""
        check_new_password(self._source.feed, self._login, new)
        reply = _ask(self._source, self._login._replace(new_password=new, confirmation=new))
        if reply.outcome in _ABOUT_THE_NEW_PASSWORD:
            raise SetupError(
                f"NSE did not take the new password ({reply}), and the old one stands; choose another"
            )
        if reply.outcome != ReplyCode.PASSWORD_CHANGED:
            self._lock.refused(self._login, reply)
            raise SetupError(f"NSE refused the login ({reply}), and the old password stands; ask NSE why")
        self._lock.accepted()
        done = f"The password of {self._name} is changed"
        file = self._source.password_file
        if not file:
            variable = self._source.password_place(default_password_variable(self._name))
            return f"{done}. Put it in {variable} and restart the receiver before it next logs in."
        try:
            _rewrite(file.expanduser().resolve(), new)
        except OSError as error:
            return f"{done}, but {file} is not ({error.strerror}). Put it there before the next login."
        return f"{done}, and {file} holds it."


def _ask(source: Source, login: Login) -> Reply:
    """Asks one server, once: a second request would carry a password that may no longer hold."""
    address, link = _first_reachable(source)
    with link:
        try:
            return log_in(link, address, source, login)[0]
        except UnavailableError:
            raise UnavailableError(
                f"{address} did not answer, so the password may or may not have changed; ask NSE which holds"
            ) from None


def _first_reachable(source: Source) -> tuple[str, socket.socket]:
    *others, last = source.addresses
    for address in others:
        with suppress(UnavailableError):
            return address, connect(address, source.timeout_seconds)
    return last, connect(last, source.timeout_seconds)


def _rewrite(file: Path, password: str) -> None:
    before = file.stat()
    with replacing(file) as draft:
        draft.touch(mode=0o600)
        with suppress(PermissionError):  # only root can keep another user's ownership
            os.chown(draft, before.st_uid, before.st_gid)
        draft.write_text(f"{password}\n")
        draft.chmod(stat.S_IMODE(before.st_mode))
