"""`nsebus archive --daily`: a service that archives when it starts, and then once a day."""

from collections.abc import Callable
from datetime import time, timedelta

import structlog
from confluent_kafka import KafkaException

from nsebus.base.clock import MINUTE, Clock, ist_micros, now, to_datetime
from nsebus.base.errors import NsebusError
from nsebus.base.service import Lifecycle

log = structlog.get_logger(__name__)

RETRY_AFTER = 60 * MINUTE


class _StoppingError(Exception):
    """Ends a run. Whatever it was writing is only a draft."""


def run_daily(
    run: Callable[[Callable[[], None]], bool], at: time, lifecycle: Lifecycle, clock: Clock = now
) -> None:
    """`run` takes a function to call as it makes progress. After one that fails, the next comes sooner."""

    def progress() -> None:
        lifecycle.progress()
        if lifecycle.stopping.is_set():
            raise _StoppingError

    due = 0
    while True:
        lifecycle.progress()
        if clock() >= due:
            due = _next(at, clock())
            try:
                is_well = run(progress)
            except _StoppingError:
                return
            except (NsebusError, KafkaException) as error:
                log.error("could not archive", cause=str(error))
                is_well = False
            if not is_well:
                due = min(due, clock() + RETRY_AFTER)
        if lifecycle.stopping.wait(1):
            return


def _next(at: time, after: int) -> int:
    today = to_datetime(after).date()
    return next(due for days in (0, 1) if (due := ist_micros(today + timedelta(days), at)) > after)
