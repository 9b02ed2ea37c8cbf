"""Which of a group's members ran on this machine and have died, so that nobody waits out their sessions.

Each member holds a lock on an empty file that is named by its member id. The kernel frees it when the process
ends. Where the folder cannot be written, a dead member's session simply expires.
"""

import fcntl
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote, unquote

_SUFFIX = ".member-1"
"""It ends in the format's version."""


class LocalMembers:
    """The members that share a folder."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._id = folder, ""
        self._file: BinaryIO | None = None

    def register(self, member_id: str) -> None:
        """This process's id. Kafka may give it another at a rebalance."""
        if member_id == self._id:
            return
        self.close()
        self._id = member_id
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            unnamed = self._folder / uuid.uuid4().hex  # or another process could find it unlocked
            self._file = unnamed.open("wb")
            fcntl.flock(self._file, fcntl.LOCK_EX)
            unnamed.rename(self._path(member_id))

    def take_dead(self) -> Iterator[str]:
        """Their ids, each given once."""
        for path in self._folder.glob(f"*{_SUFFIX}"):
            with suppress(OSError), path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                path.unlink()
                yield unquote(path.name.removesuffix(_SUFFIX))

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            with suppress(OSError), file:
                self._path(self._id).unlink()

    def _path(self, member_id: str) -> Path:
        return self._folder / (quote(member_id, safe="") + _SUFFIX)
