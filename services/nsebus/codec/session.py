"""The messages of a TCP session: login, password change and Corporate v1's resend."""

import struct
from enum import IntEnum
from typing import NamedTuple

from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Feed
from nsebus.codec.cells import text_of
from nsebus.codec.frames import LITTLE_ENDIAN, Message, framing_of
from nsebus.feeds import corporate_v1
from nsebus.feeds.catalogue import SPECS

Positions = tuple[int, int, int]
"""The last unbroken number of announcements, results and shareholding."""

USER_WIDTH = 10

_POSITIONS = struct.Struct("<3I")
_REPLY_TEXT_WIDTH = 50


class ReplyCode(IntEnum):
    LOGGED_IN = 1000
    PASSWORD_CHANGED = 1001
    WRONG_CREDENTIALS = 1002
    NEW_PASSWORD_REFUSED = 1003
    BAD_REQUEST = 1004
    RESENDING = 1005
    NOT_CONNECTED = 1006
    BAD_SEQUENCE = 1007


class Login(NamedTuple):
    user: str
    password: str
    new_password: str = ""
    confirmation: str = ""
    positions: Positions = (0, 0, 0)

    def __repr__(self) -> str:
        return f"Login(user={self.user!r})"


class Reply(NamedTuple):
    """NSE's answer to a login or a resend request."""

    outcome: int
    text: str

    def __str__(self) -> str:
        return f'{self.outcome} "{self.text}"' if self.text else str(self.outcome)


def _credentials(feed: Feed) -> struct.Struct:
    return struct.Struct(f"{USER_WIDTH}s" + 3 * f"{SPECS[feed].login.password_width}s")


def pack_login(feed: Feed, login: Login) -> bytes:
    """A client's requests are bare messages, with no batch header."""
    data = _credentials(feed).pack(*(text.encode() for text in login[:4]))
    if SPECS[feed].login.resend_codes:
        data += _POSITIONS.pack(*login.positions)
    return framing_of(feed).pack_message(SPECS[feed].login.request_code, 0, data)


def read_login(feed: Feed, message: Message) -> Login:
    credentials = _credentials(feed)
    resends = SPECS[feed].login.resend_codes
    _expect_size(message, credentials.size + (_POSITIONS.size if resends else 0))
    user, password, new_password, confirmation = map(text_of, credentials.unpack_from(message.data))
    positions = _POSITIONS.unpack_from(message.data, credentials.size) if resends else (0, 0, 0)
    return Login(user, password, new_password, confirmation, positions)


def pack_resend(positions: Positions) -> bytes:
    return LITTLE_ENDIAN.pack_message(corporate_v1.RESEND_REQUEST_CODE, 0, _POSITIONS.pack(*positions))


def read_resend(message: Message) -> Positions:
    _expect_size(message, _POSITIONS.size)
    return _POSITIONS.unpack(message.data)


def pack_reply(feed: Feed, code: int, reply: Reply) -> bytes:
    """A whole batch."""
    framing = framing_of(feed)
    data = struct.pack(f"{framing.order}i{_REPLY_TEXT_WIDTH}s", reply.outcome, reply.text.encode())
    return framing.pack_batch([framing.pack_message(code, 0, data)], compress=False)


def read_reply(feed: Feed, message: Message) -> Reply:
    """The text may have any width, so that a newer server's refusal is still understood."""
    if message.sequence or len(message.data) < 4:  # FO's numbered FR is market data
        _expect_size(message, 4 + _REPLY_TEXT_WIDTH)
    (outcome,) = struct.unpack_from(f"{framing_of(feed).order}i", message.data)
    text = "".join(letter if letter.isprintable() else " " for letter in text_of(message.data[4:204]))
    return Reply(outcome, " ".join(text.split()))


def _expect_size(message: Message, size: int) -> None:
    if len(message.data) != size:
        raise DataError(Reason.TRUNCATED, f"a session message has {len(message.data)} bytes, not {size}")
