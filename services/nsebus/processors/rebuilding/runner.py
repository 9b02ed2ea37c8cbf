"""Runs rebuilds in the background."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial

from nsebus.base.clock import now
from nsebus.processors.rebuilding.rebuild import Rebuild, ShardLog

_AT_ONCE = 2
"""One works while the other waits for Kafka. More would only take the interpreter from live bars."""
_PAUSE_SECONDS = 0.1


class RebuildRunner:
    """The threads of one processor's rebuilds."""

    def __init__(self) -> None:
        self._running: list[Future[Rebuild]] = []
        self._may_run = threading.Event()
        self._may_run.set()

    @contextmanager
    def giving_way(self) -> Iterator[None]:
        """Slows the rebuilds to a crawl meanwhile, since the threads share one interpreter."""
        self._may_run.clear()
        try:
            yield
        finally:
            self._may_run.set()

    @property
    def has_room(self) -> bool:
        self._running = [each for each in self._running if not each.done()]
        return len(self._running) < _AT_ONCE

    def start(self, rebuild: Rebuild, log: ShardLog) -> Future[Rebuild]:
        outcome: Future[Rebuild] = Future()
        rebuild.give_way = partial(self._may_run.wait, _PAUSE_SECONDS)

        def run() -> None:
            try:
                rebuild.run(log, now())
                outcome.set_result(rebuild)
            except Exception as error:
                outcome.set_exception(error)

        self._running.append(outcome)
        # A pool's threads would hold up the exit, and what is pending is in the saved state.
        threading.Thread(target=run, name="rebuild", daemon=True).start()
        return outcome
