"""The least of an FO server: it takes any login, and sends ready batches."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nsebus.codec.session import Reply, ReplyCode, pack_reply
from nsebus.feeds.fo import LOGIN_REPLY_CODE


class Server:
    def __init__(self, listener: socket.socket, folder: Path) -> None:
        self._listener = listener
        self.port: int = listener.getsockname()[1]
        password = folder / "password"
        password.write_text("Bench12")
        source = {"addresses": [f"127.0.0.1:{self.port}"], "user": "BENCH", "password_file": password}
        self.settings: dict[str, Any] = {
            "sources": {"fo": source | {"silence_seconds": 600}},
            "spool": {"folder": folder / f"spool-{self.port}"},
        }

    def accept(self) -> socket.socket:
        link, _ = self._listener.accept()
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.recv(1024)
        link.sendall(pack_reply("fo", LOGIN_REPLY_CODE, Reply(ReplyCode.LOGGED_IN, "welcome")))
        return link


@contextmanager
def serving(folder: Path) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(120)
        yield Server(listener, folder)
