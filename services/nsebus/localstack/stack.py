"""`up` and `down`: everything on one machine, under one supervising process."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import filelock

from nsebus.base.addresses import Addresses
from nsebus.base.errors import SetupError
from nsebus.base.settings.remembered import SettingsFile
from nsebus.base.settings.root import home
from nsebus.localstack import control
from nsebus.localstack.applying import Stack
from nsebus.localstack.children import Child, record_process, recorded_processes, stop_processes
from nsebus.localstack.control import Request, SupervisorReply
from nsebus.localstack.supervisor import NSEBUS, STOP_SECONDS, Supervisor, stop_recorded

_TEND_SECONDS = 0.25


def is_up() -> bool:
    return "up" in recorded_processes(home())


def run_stack(request: Request | None, on_ready: Callable[[SupervisorReply], None]) -> None:
    """Supervises until SIGTERM or Ctrl-C, and then stops everything. With no request, it waits for one.

    If it ends in any other way, the services run on, and the next supervisor takes them over.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with _sole_supervisor() as server:
        supervisor = Supervisor(home())
        try:
            supervisor.adopt_recorded()
            stack = Stack(supervisor)
            reply = stack.apply(request) if request else None
            while reply is None:
                reply = control.serve_one(server, _TEND_SECONDS, stack.apply)
            if reply.addresses is None:
                raise SetupError(reply.problems[0])
            on_ready(reply)
            while True:
                control.serve_one(server, _TEND_SECONDS, stack.apply)
                supervisor.tend()
        except KeyboardInterrupt:
            for stop in (signal.SIGTERM, signal.SIGINT):
                signal.signal(stop, signal.SIG_IGN)
            _forget()
            supervisor.stop()


def apply_detached(request: Request) -> SupervisorReply:
    """Hands the request to the supervisor, which is first started in a session of its own if need be."""
    reply = control.send(request)
    if reply:
        return reply
    child = Child("up", [*NSEBUS, "up", "--await-request"], home())
    child.log.parent.mkdir(parents=True, exist_ok=True)
    with child.log.open("ab") as log:
        process = subprocess.Popen(
            child.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )
    while reply is None:
        if process.poll() is not None and not is_up():
            raise SetupError(child.last_words())
        time.sleep(0.05)
        reply = control.send(request)
    if reply.addresses is None:
        with suppress(subprocess.TimeoutExpired):
            process.wait(STOP_SECONDS)  # so that a corrected command does not find it half gone
    return reply


def stop_stack() -> bool:
    """False if nothing was running."""
    supervisor = recorded_processes(home()).get("up")
    if supervisor:
        stop_processes([supervisor], 5 * STOP_SECONDS)
    orphans = stop_recorded(home())
    _forget()
    return orphans or supervisor is not None


def _forget() -> None:
    Addresses.path().unlink(missing_ok=True)
    SettingsFile.forget()


@contextmanager
def _sole_supervisor() -> Iterator[socket.socket]:
    try:
        lock = filelock.FileLock(home() / "up.lock").acquire(blocking=False)
    except filelock.Timeout:
        raise SetupError(
            f"nsebus is already up in {home()}; run nsebus up --detach to apply changes, or nsebus down"
        ) from None
    with lock, control.listening() as server:
        record_process(home(), "up", os.getpid())
        yield server
