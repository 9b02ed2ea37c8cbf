"""Watches for new raw topics, on a thread of its own so that decoding never waits for the answer."""

import threading
import time

from nsebus.base.errors import NsebusError
from nsebus.bus.cluster import Bus

_INTERVAL_SECONDS = 0.5
_FRESH_SECONDS = 5


class SourceWatch:
    def __init__(self, bus: Bus, stopping: threading.Event) -> None:
        self.sources = bus.sources()
        self._bus, self._stopping = bus, stopping
        self._answered_at = time.monotonic()
        threading.Thread(target=self._watch, daemon=True).start()

    @property
    def broker_answers(self) -> bool:
        """Tells a quiet source from a silent cluster."""
        return time.monotonic() - self._answered_at < _FRESH_SECONDS

    def _watch(self) -> None:
        while not self._stopping.wait(_INTERVAL_SECONDS):
            try:
                self.sources = self._bus.sources()
            except NsebusError:
                continue
            self._answered_at = time.monotonic()
