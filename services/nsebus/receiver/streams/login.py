"""The start of a TCP session: connect, ask, and read NSE's answer."""

import re
import socket
import time
from collections.abc import Iterable
from contextlib import suppress

from nsebus.base.errors import DataError, UnavailableError
from nsebus.base.settings import Feed, Source
from nsebus.base.settings.section import split_address
from nsebus.codec.frames import framing_of
from nsebus.codec.session import Login, Reply, pack_login, read_reply
from nsebus.feeds.catalogue import SPECS

_MOST_BEFORE_REPLY = 1 << 20
# Outside its hours a feed is silent, and only these find out that the other end has gone.
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}


def connect(address: str, timeout: float) -> socket.socket:
    try:
        link = socket.create_connection(split_address(address), timeout)
    except (OSError, UnicodeError) as error:
        why = getattr(error, "strerror", None) or error
        raise UnavailableError(f"cannot reach {address} ({why}); check the address and the line") from None
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in _KEEPALIVE.items():
        if hasattr(socket, option):
            link.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
    return link


def log_in(link: socket.socket, address: str, source: Source, login: Login) -> tuple[Reply, bytes]:
    """NSE's reply, and the stream so far. Both are cleared of any password that the server quotes."""
    framing = framing_of(source.feed)
    stream = b""
    deadline = time.monotonic() + source.timeout_seconds
    try:
        link.sendall(pack_login(source.feed, login))
        while time.monotonic() < deadline and len(stream) < _MOST_BEFORE_REPLY:
            data = link.recv(1 << 16)
            if not data:
                raise ConnectionError("it hung up")
            stream += data
            batches, rest = framing.split(stream)
            for place, batch in enumerate(batches):
                reply = _reply_in(source.feed, batch)
                if reply:
                    kept = _without(login.password, source.feed, batches[: place + 1])
                    return _masked(reply, login), b"".join((*kept, *batches[place + 1 :], rest))
            framing.batch_size(rest)
        raise TimeoutError("timed out")
    except (OSError, DataError) as error:
        raise UnavailableError(
            f"{address} did not answer the login ({error}); check that it serves {source.feed}"
        ) from None


def _reply_in(feed: Feed, batch: bytes) -> Reply | None:
    with suppress(DataError):
        for message in framing_of(feed).messages(batch):
            if message.code == SPECS[feed].login.reply_code:
                with suppress(DataError):
                    return read_reply(feed, message)
    return None


def _masked(reply: Reply, login: Login) -> Reply:
    passwords = sorted(filter(None, (login.password, login.new_password)), key=len, reverse=True)
    return reply._replace(text=re.sub("|".join(map(re.escape, passwords)), "***", reply.text, flags=re.I))


def _without(password: str, feed: Feed, batches: Iterable[bytes]) -> list[bytes]:
    kept = []
    for batch in batches:
        with suppress(DataError):
            if password.encode() in framing_of(feed).payload(batch):
                continue
        kept.append(batch)
    return kept
