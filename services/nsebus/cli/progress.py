"""How a command that takes a while shows how far it is, and gets to tidy up when it is stopped."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from nsebus.cli.options import notice
from nsebus.reader.messages import Advance

_LOG_SECONDS = 5


@contextmanager
def working(doing: str) -> Iterator[Advance]:
    """A bar on a terminal, and otherwise a line every few seconds."""
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    console, said_at = Console(stderr=True), time.monotonic()
    with Progress(console=console, disable=not console.is_terminal) as progress:
        task = progress.add_task(doing, total=None)

        def advance(done: int, total: int) -> None:
            nonlocal said_at
            progress.update(task, completed=done, total=total or None)
            if not console.is_terminal and time.monotonic() - said_at > _LOG_SECONDS:
                said_at = time.monotonic()
                notice(f"{doing.lower()}: {done:,} of {total:,} offsets")

        yield advance
