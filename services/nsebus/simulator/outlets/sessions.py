"""The server's side of a TCP session, with no I/O: who may log in, and what Corporate v1 can send again."""

import hmac
import re

from nsebus.base.settings import Feed
from nsebus.codec.frames import LITTLE_ENDIAN
from nsebus.codec.session import Login, Positions, ReplyCode
from nsebus.feeds.catalogue import SPECS
from nsebus.feeds.corporate import STREAMS
from nsebus.simulator.days.day import Batch


class Account:
    def __init__(self, feed: Feed, user: str, password: str) -> None:
        self.user = user
        self.password = password
        self._allowed = re.compile(rf"[A-Za-z][A-Za-z0-9]{{5,{SPECS[feed].login.password_width - 1}}}")

    def log_in(self, login: Login) -> ReplyCode:
        if login.user != self.user or not hmac.compare_digest(
            login.password.encode(), self.password.encode()
        ):
            return ReplyCode.WRONG_CREDENTIALS
        if not (login.new_password or login.confirmation):
            return ReplyCode.LOGGED_IN
        new = login.new_password
        if new != login.confirmation or new == self.user or not self._allowed.fullmatch(new):
            return ReplyCode.NEW_PASSWORD_REFUSED
        self.password = new
        return ReplyCode.PASSWORD_CHANGED


class Journal:
    """The day's numbered batches so far, as they were before any fault."""

    def __init__(self) -> None:
        self._batches: list[Batch] = []
        self._reached = dict.fromkeys(STREAMS, 0)

    def add(self, batch: Batch) -> None:
        if batch.stream:
            self._batches.append(batch)
            self._reached[batch.stream] = batch.numbers[-1]

    def has_reached(self, positions: Positions) -> bool:
        return all(at <= self._reached[stream] for stream, at in zip(STREAMS, positions, strict=True))

    def after(self, positions: Positions) -> list[bytes]:
        held: dict[str | None, int] = dict(zip(STREAMS, positions, strict=True))
        return [
            _after(batch, held[batch.stream])
            for batch in self._batches
            if batch.numbers[-1] > held[batch.stream]
        ]


def _after(batch: Batch, number: int) -> bytes:
    if batch.numbers[0] > number:
        return batch.data
    return LITTLE_ENDIAN.pack_batch(
        [m.wire for m in LITTLE_ENDIAN.messages(batch.data) if m.sequence > number]
    )
