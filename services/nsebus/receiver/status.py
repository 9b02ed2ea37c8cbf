"""How a receiver is: what its threads have noted, as `nse.status` and the metrics tell it."""

from datetime import date
from typing import Any, Literal

import structlog

from nsebus.base.calendar import SourceCalendar
from nsebus.base.clock import SECOND, Clock, trade_date_at
from nsebus.base.settings import Settings
from nsebus.base.version import VERSION
from nsebus.runtime import metrics

log = structlog.get_logger(__name__)

Part = Literal["link", "spool", "loss", "kafka", "files", "attachments"]


class ReceiverStatus:
    """A receiver's connection, last signs of life and problems, shared by its threads."""

    def __init__(self, settings: Settings, name: str, origin: str, clock: Clock) -> None:
        self.name = name
        self.source = settings.source(name)
        self.origin = origin
        self.clock = clock
        self.calendar = SourceCalendar(settings, name, self.source)
        self.address: str | None = None
        self.last_heartbeat: int | None = None
        self.last_data: int | None = None
        self.ended_on: date | None = None
        """The trade date whose end of feed has come."""
        self._started = clock()
        self._problems: dict[Part, str | None] = {}

    def update(self, settings: Settings) -> None:
        """Takes up a changed calendar, and the source's settings that need no new connection."""
        self.source = settings.source(self.name)
        self.calendar = SourceCalendar(settings, self.name, self.source)
        log.info("took up changed settings")

    def connected(self, address: str) -> None:
        log.info("connected", address=address)
        metrics.CONNECTIONS.labels(self.name, "connected").inc()
        self.address = address
        self._problems["link"] = None

    def disconnected(self, why: str) -> None:
        metrics.CONNECTIONS.labels(self.name, "lost" if self.address else "failed").inc()
        self.address = None
        self.report("link", why)

    def stopped(self, why: str) -> None:
        self.address = None
        self._problems["link"] = why

    def report(self, part: Part, problem: str | None) -> None:
        """Notes what is wrong with a part, or None once nothing is. Only a change is logged."""
        if problem == self._problems.get(part):
            return
        self._problems[part] = problem
        if problem:
            log.warning(problem, part=part)
        else:
            log.info("recovered", part=part)

    def is_troubled(self, part: Part) -> bool:
        return bool(self._problems.get(part))

    @property
    def has_ended(self) -> bool:
        """Whether today's end of feed has come."""
        return self.ended_on == trade_date_at(self.clock())

    @property
    def is_finished(self) -> bool:
        """Whether nothing more is due today. Corporate data goes on after its end of feed."""
        return self.has_ended and not self.source.spec.batches.sends_after_end

    @property
    def is_silent(self) -> bool:
        at = self.clock()
        session = self.calendar.session_at(at)
        if self.is_finished or not session:
            return False
        since = max(session.open, self._started, self.last_heartbeat or 0, self.last_data or 0)
        return at - since > self.source.longest_silence * SECOND

    def summary(self) -> dict[str, Any]:
        """The fields of a status record whose change is news."""
        day = trade_date_at(self.clock())
        return {
            "source": self.name,
            "trade_date": day,
            "receiver": self.origin,
            "connected": self.address is not None,
            "address": self.address,
            "problem": ". ".join(filter(None, list(self._problems.values()))) or None,
            "silent": self.is_silent,
            "release": VERSION,
            "end_of_feed": self.ended_on == day,
        }
