"""A child process that is started again when it dies, and that can be found again if its parent does."""

import os
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from nsebus.base.waiting import wait_for

DIGEST = "NSEBUS_UP_DIGEST"
"""The variable in which a child carries a digest of its settings, for a later supervisor to compare."""

_ONE_LINE_ERROR = "nsebus: "
_SAID_WHY = 2  # the exit code of a one-line error
_UNKNOWN_EXIT = -1  # only a process's parent learns its exit code
_FAILURES_TOLERATED = 3
_LOG_BYTES = 20 << 20
_STEADY_SECONDS = 30
_LONGEST_PAUSE = 15


@dataclass
class Child:
    name: str
    command: Sequence[str]
    folder: Path
    """Holds `logs/NAME.log` and `run/NAME.pid`."""
    environment: Mapping[str, str] | None = None
    monitor: str | None = None
    process: "subprocess.Popen[bytes] | None" = field(default=None, init=False)
    adopted: psutil.Process | None = None
    """The process, while it is one that an earlier supervisor started."""
    failures: int = field(default=0, init=False)
    """In a row, without a steady run between them."""
    _started_at: float = field(default=0, init=False)
    _restart_at: float | None = field(default=None, init=False)

    @property
    def log(self) -> Path:
        return self.folder / "logs" / f"{self.name}.log"

    @property
    def exit_code(self) -> int | None:
        if self.adopted:
            return None if _is_alive(self.adopted) else _UNKNOWN_EXIT
        return self.process.poll() if self.process else None

    @property
    def has_given_up(self) -> bool:
        """Whether it is dead of something that starting again has not cured."""
        code = self.exit_code
        return code == _SAID_WHY or (code is not None and self.failures >= _FAILURES_TOLERATED)

    @property
    def digest(self) -> str | None:
        return (self.environment or {}).get(DIGEST)

    def start(self) -> None:
        self.log.parent.mkdir(parents=True, exist_ok=True)
        with self.log.open("ab") as log:
            # A group of its own, so that Ctrl-C reaches only the parent, which stops its children in order.
            self.process = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self.environment,
                process_group=0,
            )
        self.adopted = None
        self._started_at = time.monotonic()
        self._restart_at = None
        record_process(self.folder, self.name, self.process.pid)

    def tend(self) -> bool:
        """Restarts it, after a pause that grows with its failures. True when it is newly found dead."""
        self._rotate_log()
        if self.exit_code is None:
            return False
        if self._restart_at is None:
            self.failures = 1 if time.monotonic() - self._started_at > _STEADY_SECONDS else self.failures + 1
            self._restart_at = time.monotonic() + min(_LONGEST_PAUSE, 0.25 * 2 ** min(self.failures, 10))
            return True
        if time.monotonic() >= self._restart_at:
            with suppress(OSError):  # a full disk or a lack of memory may pass, and the others need tending
                self.start()
        return False

    def last_words(self) -> str:
        return _last_line(self.log).removeprefix(_ONE_LINE_ERROR) or "it logged nothing"

    def _rotate_log(self) -> None:
        with suppress(OSError):
            if self.log.stat().st_size > _LOG_BYTES:
                self.log.with_suffix(".log.1").write_bytes(self.log.read_bytes())
                os.truncate(self.log, 0)  # the child appends, so it goes on at the new end


def refusal_of(folder: Path, name: str) -> str | None:
    """The one-line error with which a child's log ends, if it ends with one."""
    line = _last_line(Child(name, (), folder).log)
    return line.removeprefix(_ONE_LINE_ERROR) if line.startswith(_ONE_LINE_ERROR) else None


def _last_line(path: Path) -> str:
    with suppress(OSError), path.open("rb") as log:
        log.seek(max(0, path.stat().st_size - 2000))
        return log.read().decode(errors="replace").strip().rpartition("\n")[2]
    return ""


def record_process(folder: Path, name: str, pid: int) -> None:
    (folder / "run").mkdir(parents=True, exist_ok=True)
    with suppress(psutil.Error):
        (folder / "run" / f"{name}.pid").write_text(f"{pid} {_birth(psutil.Process(pid))}")


def recorded_processes(folder: Path) -> dict[str, psutil.Process]:
    """Those still alive. A number that now belongs to another process is left alone."""
    found = {}
    for file in sorted(folder.glob("run/*.pid")):
        with suppress(OSError, ValueError, psutil.Error):
            pid, birth = file.read_text().split()
            process = psutil.Process(int(pid))
            if _birth(process) == birth and _is_alive(process):
                found[file.stem] = process
    return found


def stop_processes(processes: Sequence[psutil.Process], patience: float) -> None:
    for stop in (signal.SIGTERM, signal.SIGKILL):
        for process in filter(_is_alive, processes):
            with suppress(psutil.Error):
                process.send_signal(stop)
        wait_for(lambda: not any(map(_is_alive, processes)), patience, every=0.02)


def _birth(process: psutil.Process) -> str:
    # Counted from boot, since setting the clock moves both of these together.
    return f"{process.create_time() - psutil.boot_time():.2f}"


def _is_alive(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False
