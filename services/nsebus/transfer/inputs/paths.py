"""The files that the paths on a command line stand for."""

import re
from collections.abc import Iterator
from pathlib import Path

from nsebus.base.errors import SetupError


def files_in(path: Path) -> list[Path]:
    if not path.exists():
        raise SetupError(f"{path} does not exist; check the path")
    if not path.is_dir() and not path.is_file():
        raise SetupError(f"{path} is not a regular file; save its content to one first")
    files = sorted(_walk(path, set()), key=_naturally)
    if not files:
        raise SetupError(f"{path} holds no file; check the path")
    return files


def _walk(path: Path, entered: set[Path]) -> Iterator[Path]:
    """`rglob` would pass over a linked or unreadable folder without a word."""
    if path.is_file():
        yield path
    elif path.is_dir() and path.resolve() not in entered:
        entered.add(path.resolve())
        for entry in sorted(path.iterdir(), key=Path.is_symlink):
            yield from _walk(entry, entered)


def _naturally(path: Path) -> list[str]:
    """Puts part-2 before part-10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"([0-9]+)", str(path))]
