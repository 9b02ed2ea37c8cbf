"""The socket on which `up --detach` tells the running supervisor what should run."""

import json
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from nsebus.base.addresses import Addresses
from nsebus.base.errors import SetupError
from nsebus.base.settings.remembered import SettingsFile
from nsebus.base.settings.root import home
from nsebus.localstack.options import UpOptions

VERSION = 1
_NAME = "up.socket"
_READ_SECONDS = 5


class Request(BaseModel):
    version: int = VERSION
    settings: dict[str, Any]
    file: SettingsFile
    options: UpOptions
    environment: dict[str, str]
    """It holds passwords, which is why this goes by a socket and not by a file."""


class SupervisorReply(BaseModel):
    addresses: Addresses | None = None
    """None if the request was refused, and nothing was changed."""
    restarted: list[str] = []
    stopped: list[str] = []
    problems: list[str] = []


@contextmanager
def listening() -> Iterator[socket.socket]:
    """Only this user can connect."""
    with socket.socket(socket.AF_UNIX) as server:
        with _in_run_folder():
            Path(_NAME).unlink(missing_ok=True)
            server.bind(_NAME)
            Path(_NAME).chmod(0o600)
        server.listen()
        yield server


def serve_one(
    server: socket.socket, seconds: float, apply: Callable[[Request], SupervisorReply]
) -> SupervisorReply | None:
    """Answers a request, if one comes in time."""
    server.settimeout(seconds)
    try:
        connection, _ = server.accept()
    except TimeoutError:
        return None
    with connection:
        connection.settimeout(_READ_SECONDS)
        try:
            request = Request.model_validate(json.loads(_line(connection)))
        except (OSError, ValueError):
            request = None
        if request and request.version <= VERSION:
            reply = apply(request)
        else:
            reply = SupervisorReply(problems=["another release of nsebus is up; run nsebus down first"])
        with suppress(OSError):  # the user did not wait
            connection.sendall(f"{reply.model_dump_json()}\n".encode())
        return reply


def send(request: Request) -> SupervisorReply | None:
    """Waits for the reply. None if no supervisor listens."""
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            with _in_run_folder():
                connection.connect(_NAME)
        except (FileNotFoundError, ConnectionRefusedError):
            return None
        try:
            # Unlike pydantic's own, this JSON can carry a variable that is not UTF-8.
            connection.sendall(f"{json.dumps(request.model_dump(), default=str)}\n".encode())
            return SupervisorReply.model_validate_json(_line(connection))
        except (OSError, ValidationError):
            raise SetupError(f"up stopped before it was ready; read {home()}/logs/up.log") from None


def _line(connection: socket.socket) -> bytes:
    with connection.makefile("rb") as stream:
        return stream.readline()


@contextmanager
def _in_run_folder() -> Iterator[None]:
    """The socket is named from there, since NSEBUS_HOME may be longer than a socket's path can be."""
    folder = home() / "run"
    folder.mkdir(exist_ok=True)
    before = os.open(".", os.O_RDONLY)  # not its path, since it may have been deleted
    try:
        os.chdir(folder)
        yield
    finally:
        os.fchdir(before)
        os.close(before)
