"""Checks that a folder can be written to, and has room."""

import shutil
import tempfile
from pathlib import Path

from rich.filesize import decimal

from nsebus.base.errors import SetupError
from nsebus.diagnostics.doctor.findings import ConcernError

_TOO_LITTLE = 100_000_000
_LITTLE = 5_000_000_000


def check_disk(folder: Path, setting: str) -> str:
    """`setting` is what moves it. A folder that is not made yet is judged by the one that will hold it."""
    existing = next(each for each in (folder, *folder.parents) if each.exists())
    try:
        with tempfile.TemporaryFile(dir=existing, buffering=0) as trial:
            trial.write(b"\0")
    except OSError as error:
        raise SetupError(
            f"cannot write in {existing} ({error.strerror}); correct that, or change {setting}"
        ) from None
    return judge_room(folder, shutil.disk_usage(existing).free, setting)


def judge_room(folder: Path, free: int, setting: str) -> str:
    if free < _LITTLE:
        kind = SetupError if free < _TOO_LITTLE else ConcernError
        raise kind(f"{folder} has only {decimal(free)} free; make room, or change {setting}")
    return f"{folder} has {decimal(free)} free"
