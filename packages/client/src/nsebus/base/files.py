"""Reads a small text file, and writes a file so that no reader, and no crash, finds half of it."""

import errno
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from nsebus.base.errors import SetupError


def read_text(path: Path, setting: str) -> str:
    """Settings or a secret, in UTF-8. Raises SetupError, naming the setting or option that gave the path."""
    try:
        return path.expanduser().read_text(encoding="utf-8-sig")
    except OSError as error:
        raise SetupError(f"cannot read {path} ({error.strerror}); correct {setting}") from None
    except UnicodeDecodeError:
        raise SetupError(f"{path} is not in UTF-8; save it again as that") from None


def replacing(path: Path) -> AbstractContextManager[Path]:
    """Gives a draft to write, whose bytes reach `path` only if the block succeeds.

    Only a regular file is ever replaced. A symbolic link is followed, and a pipe or a character device is
    written to.
    """
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        mode = stat.S_IFREG
    if stat.S_ISREG(mode):
        return _renamed_to(path.resolve() if path.is_symlink() else path)
    if stat.S_ISFIFO(mode) or stat.S_ISCHR(mode):
        return _copied_into(path)
    if stat.S_ISDIR(mode):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    raise OSError(errno.EINVAL, "it is a socket or a block device", str(path))


@contextmanager
def _renamed_to(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".{path.name[:200]}.{os.getpid()}.part")
    try:
        yield draft
        with draft.open("rb") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _copied_into(path: Path) -> Iterator[Path]:
    """By way of a draft too, since some writers seek."""
    with tempfile.TemporaryDirectory(prefix="nsebus-") as folder:
        draft = Path(folder, path.name)
        yield draft
        try:
            with draft.open("rb") as written, path.open("wb") as target:
                shutil.copyfileobj(written, target)
        except OSError as error:  # that of a write does not name its file
            raise OSError(error.errno, error.strerror, str(path)) from None
