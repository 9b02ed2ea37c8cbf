"""A spool's disk, which can be filled."""

import errno
import resource
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from chaos.rig.services import Service

_SIZE = "32m"
_LOG_ROOM = 8192


class Disk:
    """A small tmpfs where one may be mounted. Elsewhere a limit on the size of files stands in for it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True)
        mount = ["mount", "-t", "tmpfs", "-o", f"size={_SIZE}", "tmpfs", str(folder)]
        self.is_mounted = subprocess.run(mount, capture_output=True).returncode == 0

    @contextmanager
    def full(self, user: Service) -> Iterator[None]:
        with self._ballast() if self.is_mounted else _file_size_limit(user):
            yield

    def close(self) -> None:
        if self.is_mounted:
            subprocess.run(["umount", "--lazy", str(self.folder)], check=True)

    @contextmanager
    def _ballast(self) -> Iterator[None]:
        path = self.folder / "ballast"
        try:
            with path.open("wb", buffering=0) as ballast:
                while True:
                    ballast.write(bytes(1 << 20))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
        try:
            yield
        finally:
            path.unlink()


@contextmanager
def _file_size_limit(user: Service) -> Iterator[None]:
    """The limit binds the log as well, so it is set a little past the log's end."""
    pid, kind = user.process.pid, resource.RLIMIT_FSIZE
    usual = resource.prlimit(pid, kind)
    resource.prlimit(pid, kind, (user.child.log.stat().st_size + _LOG_ROOM, usual[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, kind, usual)
