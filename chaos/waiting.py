"""Waits for the pipeline, and gives up on one that does not recover."""

from collections.abc import Callable

from nsebus.base import waiting

PATIENCE_SECONDS = 180


class StuckError(Exception):
    """Something that must happen by itself did not."""


def wait_for(what: str, has_happened: Callable[[], object], seconds: float = PATIENCE_SECONDS) -> None:
    if not waiting.wait_for(has_happened, seconds, every=0.1):
        raise StuckError(f"waited {seconds:.0f} s for {what}")
