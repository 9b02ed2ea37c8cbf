"""Waits until raw records have come out at the far end."""

from collections.abc import Callable

from nsebus.base.errors import SetupError
from nsebus.base.waiting import Deadline, wait_for
from nsebus.bus.checkpoints import read_decoded
from nsebus.bus.cluster import Bus
from nsebus.bus.groups import DECODERS, PROCESSORS, has_members, members
from nsebus.bus.progress import wait_for_processors

_ABSENT_LOOKS = 30
"""One a second. They are counted, not timed, since an outage of the brokers says nothing of the workers."""
_BLOCKED_SECONDS = 15
"""Longer than a waiting source takes to be tried again."""


def wait_until_decoded(
    bus: Bus, source: str, raw_end_offset: int, check: Callable[[], None] | None = None
) -> None:
    """`check` is called while waiting, and may raise. The default does if no decoder is running."""
    blocked = Deadline(_BLOCKED_SECONDS)

    def is_decoded() -> bool:
        offset, waiting = read_decoded(bus, source)
        if offset >= raw_end_offset or not waiting:
            blocked.restart()
        elif blocked.passed:
            raise SetupError(f"the data is published, but source {source} waits: {waiting}")
        return offset >= raw_end_offset

    wait_for(is_decoded, every=0.1, check=check or _needs(bus, "decode", DECODERS))


def wait_until_flushed(
    bus: Bus, source: str, raw_end_offset: int, check: Callable[[], None] | None = None
) -> None:
    """Until the processors, too, are done with it."""
    wait_until_decoded(bus, source, raw_end_offset, check)
    wait_for_processors(bus, check or _needs(bus, "process", PROCESSORS))


def _needs(bus: Bus, service: str, group: str) -> Callable[[], None]:
    absences, next_look = 0, Deadline(1)

    def check() -> None:
        nonlocal absences
        if not next_look.passed:
            return
        next_look.restart()
        absences = absences + 1 if has_members(bus, group) is False else 0
        if absences >= _ABSENT_LOOKS and not members(bus, group):  # which names a missing right
            raise SetupError(
                f"the data is published, but nothing works on it; run nsebus up, or nsebus {service}"
            )

    return check
