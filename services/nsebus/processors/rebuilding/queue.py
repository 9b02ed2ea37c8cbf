"""Which rebuilds a shard owes, and when each is due. Many requests for one day make one rebuild."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

QUIET_SECONDS = 0.5
"""How long a day must have asked for no rebuild."""
PATIENCE_SECONDS = 20
"""How long to wait for that."""
REST_FACTOR = 3
"""A day that keeps being filled rests between rebuilds for so many times as long as the last one took."""


class Scope(NamedTuple):
    """What is to be rebuilt."""

    is_daily: bool
    """The day's own derivations, or else all the others."""
    source: str
    trade_date: int


@dataclass
class _Request:
    commit: int
    """The shard's commit at which it was first made."""
    made_at: float | None = None
    renewed_at: float | None = None
    """None until `take` next looks."""


class RebuildQueue:
    """The rebuilds that wait, and the one that runs."""

    def __init__(self, saved: Iterable[tuple[bool, str, int]] = ()) -> None:
        self._waiting = {Scope(*scope): _Request(0) for scope in saved}
        self._running: tuple[Scope, int, float] | None = None
        self._took: dict[Scope, tuple[float, float]] = {}
        """When each recent one began and ended."""
        self._now = 0.0

    def add(self, scope: Scope, commit: int, *, renew: bool = True, urgent: bool = False) -> None:
        request = self._waiting.setdefault(scope, _Request(commit))
        request.commit = min(request.commit, commit)
        if renew:
            request.renewed_at = None
        if urgent:
            self._took.pop(scope, None)

    def take(self, now: float) -> Scope | None:
        """The next that is due, unless one is running. Days go first, since they are quicker."""
        self._now, due = now, []
        self._took = {scope: took for scope, took in self._took.items() if now < _rested_at(*took)}
        for scope, request in self._waiting.items():
            made_at = request.made_at = now if request.made_at is None else request.made_at
            renewed_at = request.renewed_at = now if request.renewed_at is None else request.renewed_at
            if now >= min(renewed_at + QUIET_SECONDS, made_at + PATIENCE_SECONDS) and scope not in self._took:
                due.append(scope)
        if self._running or not due:
            return None
        scope = max(due)
        self._running = scope, self._waiting.pop(scope).commit, now
        return scope

    def finish(self) -> None:
        if self._running:
            self._took[self._running[0]], self._running = (self._running[2], self._now), None

    def put_back(self) -> None:
        if self._running:
            self.add(*self._running[:2])
            self._running = None

    def pending(self) -> list[tuple[Scope, int]]:
        """Each with the commit at which it was asked for."""
        waiting = [(scope, request.commit) for scope, request in self._waiting.items()]
        return [*waiting, self._running[:2]] if self._running else waiting


def _rested_at(began: float, ended: float) -> float:
    return ended + REST_FACTOR * (ended - began)
