"""Waits for the pipeline, and gives up on one that does not recover."""

import time
from collections.abc import Callable

PATIENCE_SECONDS = 180


class StuckError(Exception):
    """Something that must happen by itself did not."""


def wait_for(what: str, has_happened: Callable[[], object], seconds: float = PATIENCE_SECONDS) -> None:
    deadline = time.monotonic() + seconds
    while not has_happened():
        if time.monotonic() > deadline:
            raise StuckError(f"waited {seconds:.0f} s for {what}")
        time.sleep(0.1)
