"""`nsebus archive --daily`: a service that archives each day soon after it is finished."""

from collections.abc import Callable
from datetime import time, timedelta

import structlog
from confluent_kafka import KafkaException

from nsebus.base.clock import MINUTE, SECOND, Clock, ist_micros, now, to_datetime
from nsebus.base.errors import NsebusError
from nsebus.runtime import metrics
from nsebus.runtime.service import Lifecycle

log = structlog.get_logger(__name__)

BETWEEN_RUNS = 15 * MINUTE
_FIRST_RETRY = 5 * SECOND
"""It doubles with each failure. A new deployment's archive may start before the topics are made."""


class _StoppingError(Exception):
    """Ends a run. Whatever it was writing is only a draft."""


def run_daily(
    run: Callable[[Callable[[], None], bool], bool],
    prefix: str,
    at: time,
    lifecycle: Lifecycle,
    clock: Clock = now,
) -> None:
    """`run` takes a function to call as it makes progress, and whether it is the day's thorough run."""

    def progress() -> None:
        lifecycle.progress()
        if lifecycle.stopping.is_set():
            raise _StoppingError

    due = thorough_due = 0
    retry = _FIRST_RETRY
    while True:
        lifecycle.progress()
        if clock() >= min(due, thorough_due):
            is_thorough = clock() >= thorough_due
            try:
                is_well = run(progress, is_thorough)
            except _StoppingError:
                return
            except (NsebusError, KafkaException) as error:
                log.error("could not archive", cause=str(error))
                is_well = False
            metrics.ARCHIVE_FAILING.labels(prefix).set(not is_well)
            if is_well:
                metrics.ARCHIVE_SUCCEEDED.labels(prefix).set(clock() // SECOND)
            due = clock() + (BETWEEN_RUNS if is_well else retry)
            retry = _FIRST_RETRY if is_well else min(2 * retry, BETWEEN_RUNS)
            if is_thorough or not is_well:
                thorough_due = _next(at, clock()) if is_well else due
        if lifecycle.stopping.wait(1):
            return


def _next(at: time, after: int) -> int:
    today = to_datetime(after).date()
    return min(due for due in (ist_micros(today + timedelta(days), at) for days in (0, 1)) if due > after)
