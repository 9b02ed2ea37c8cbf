"""Watches the raw topics come and go, on a thread of its own so that decoding never waits for the answer."""

import threading
from contextlib import suppress

from nsebus.base.errors import NsebusError
from nsebus.base.waiting import Deadline
from nsebus.bus.catalogue import RAW
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import topic_ids

_INTERVAL_SECONDS = 0.5
_FRESH_SECONDS = 5


class SourceWatch:
    """The sources that have a raw topic, kept up to date."""

    def __init__(self, bus: Bus, stopping: threading.Event) -> None:
        self._bus = bus
        self._stopping = stopping
        self.topic_ids = self._look()
        self._stale = Deadline(_FRESH_SECONDS)
        threading.Thread(target=self._watch, daemon=True).start()

    @property
    def broker_answers(self) -> bool:
        """Tells a quiet source from a silent cluster."""
        return not self._stale.passed

    def _look(self) -> dict[str, str]:
        found = topic_ids(self._bus, [RAW + source for source in self._bus.sources()])
        return {name.removeprefix(RAW): topic_id for name, topic_id in found.items()}

    def _watch(self) -> None:
        while not self._stopping.wait(_INTERVAL_SECONDS):
            with suppress(NsebusError):
                self.topic_ids = self._look()
                self._stale.restart()
