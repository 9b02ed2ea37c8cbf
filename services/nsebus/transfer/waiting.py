"""Waits until raw records have come out at the far end."""

import time
from collections.abc import Callable

from nsebus.base.errors import SetupError
from nsebus.bus.checkpoints import CheckpointReader
from nsebus.bus.cluster import Bus
from nsebus.bus.groups import decoder_shards
from nsebus.bus.progress import processors_running, wait_for_processors

_ABSENCE_SECONDS = 30


def wait_until_decoded(bus: Bus, source: str, raw_end_offset: int, check: Callable[[], None]) -> None:
    checkpoints = CheckpointReader(bus)
    while checkpoints.positions().get(source, 0) < raw_end_offset:
        check()
        time.sleep(0.1)


def wait_until_flushed(
    bus: Bus, source: str, raw_end_offset: int, check: Callable[[], None] | None = None
) -> None:
    """`check` is called while waiting, and may raise. The default does if a service is not running."""
    wait_until_decoded(
        bus, source, raw_end_offset, check or _needs("decode", lambda: bool(decoder_shards(bus)))
    )
    wait_for_processors(bus, check or _needs("process", lambda: bool(processors_running(bus))))


def _needs(service: str, is_running: Callable[[], bool]) -> Callable[[], None]:
    seen_at = asked_at = time.monotonic()

    def check() -> None:
        nonlocal seen_at, asked_at
        if time.monotonic() - asked_at < 1:
            return
        asked_at = time.monotonic()
        if is_running():
            seen_at = asked_at
        elif asked_at - seen_at > _ABSENCE_SECONDS:
            raise SetupError(
                f"the data is published, but nothing works on it; run nsebus up, or nsebus {service}"
            )

    return check
