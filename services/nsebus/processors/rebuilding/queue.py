"""A shard's rebuilds, from being asked for until the last changed record is published."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from nsebus.derived.derivation import Output
from nsebus.processors.rebuilding.rebuild import ChangedRecords, DayRebuild, Rebuild, TablesRebuild
from nsebus.processors.topology import DayKey

QUIET_SECONDS = 0.5
"""How long a day must have asked for no rebuild."""
PATIENCE_SECONDS = 20
"""How long to wait for that."""
REST_FACTOR = 3
"""A day that keeps being filled rests between rebuilds for so many times as long as the last one took."""
LONGEST_BACKOFF_SECONDS = 60
CHANGES_PER_COMMIT = 20_000
"""A rebuild's records go out a few at a time, so that live ones need not wait."""


class Scope(NamedTuple):
    """What is to be rebuilt."""

    is_daily: bool
    """The day's own derivations, or else all the others."""
    source: str
    trade_date: int
    is_optional: bool = False
    """Nothing of the day itself has changed, so it is still whole if its input has expired."""

    @property
    def day(self) -> DayKey:
        return self.source, self.trade_date


@dataclass
class _Request:
    commit: int
    """The shard's commit at which it was first made."""
    made_at: float | None = None
    renewed_at: float | None = None
    """None until `take` next looks."""


class _Taken(NamedTuple):
    scope: Scope
    commit: int
    at: float


class Rebuilds:
    """Those that wait, and the one that runs or is being published. Many requests for a day make one."""

    def __init__(self, saved: Iterable[tuple[bool, str, int, bool]] = ()) -> None:
        self.commit = 0
        """The number of the commit that will publish what is applied now."""
        self.running: Rebuild | None = None
        self._waiting = {Scope(*scope): _Request(0) for scope in saved}
        self._taken: _Taken | None = None
        self._rests_until: dict[Scope, float] = {}
        self._failures: Counter[Scope] = Counter()
        self._changes: ChangedRecords | None = None
        """What the last one has yet to publish."""
        self._per_commit: int | None = None

    def ask(self, scope: Scope, *, renew: bool = True, urgent: bool = False) -> None:
        """`renew` starts the wait for quiet again, and `urgent` ends a rest."""
        request = self._waiting.setdefault(scope, _Request(self.commit))
        if renew:
            request.renewed_at = None
        if urgent:
            self._rests_until.pop(scope, None)

    def ask_unless_running(self, key: DayKey, *, renew: bool) -> None:
        if not self._is_rebuilding(key):
            self.ask(Scope(True, *key), renew=renew)

    def pending(self) -> list[tuple[Scope, int]]:
        """Each with the commit at which it was asked for."""
        waiting = [(scope, request.commit) for scope, request in self._waiting.items()]
        return [*waiting, self._taken[:2]] if self._taken else waiting

    def take(self, now: float) -> Scope | None:
        """The next that is due, unless one is under way. Days go first, since they are quicker."""
        self._rests_until = {scope: until for scope, until in self._rests_until.items() if now < until}
        due = []
        for scope, request in self._waiting.items():
            request.made_at = now if request.made_at is None else request.made_at
            request.renewed_at = now if request.renewed_at is None else request.renewed_at
            is_due = now >= min(request.renewed_at + QUIET_SECONDS, request.made_at + PATIENCE_SECONDS)
            if is_due and scope not in self._rests_until:
                due.append(scope)
        if self._taken or not due:
            return None
        scope = max(due)
        self._taken = _Taken(scope, self._waiting.pop(scope).commit, now)
        return scope

    def cancel(self) -> None:
        """The one that runs will be started again. One that was taken over still publishes all its changes,
        since the shard's state already holds them, and a rebuild from that state would not find them."""
        if self.running:
            self.running.is_cancelled = True
            self.running = None
        if self._taken and self._changes is None:
            self._waiting[self._taken.scope] = _Request(self._taken.commit)
            self._taken = None

    def fail(self, now: float) -> None:
        """The one that runs will be started again, after a pause that doubles with each failure."""
        if self._taken:
            scope = self._taken.scope
            self._rests_until[scope] = now + min(2 ** self._failures[scope], LONGEST_BACKOFF_SECONDS)
            self._failures[scope] += 1
        self.cancel()

    def publish(self, rebuild: Rebuild, now: float) -> Scope:
        """Its changes go out from the next drain on. Gives what it was asked for as."""
        assert self._taken
        scope = self._taken.scope
        self._rests_until[scope] = now + REST_FACTOR * (now - self._taken.at)
        del self._failures[scope]
        self.running = None
        self._changes = rebuild.changes
        # One that began from a copy of the state could not find the same changes again after a crash.
        self._per_commit = CHANGES_PER_COMMIT if rebuild.is_whole else None
        return scope

    def noting(self, outputs: Iterable[Output], key: DayKey | None) -> Iterable[Output]:
        """Live records of a day's derivations, or of the lasting ones. Each is newer than what a rebuild has
        made, or will make, of its key."""
        changes = self._changes
        if self.running and (self._is_rebuilding(key) if key else isinstance(self.running, TablesRebuild)):
            return _noting(outputs, self.running.overwritten.add)
        if changes:
            return _noting(outputs, lambda name: changes.pop(name, None))
        return outputs

    def drain(self) -> Iterator[Output]:
        if self._changes is None:
            return
        for name in list(islice(self._changes, self._per_commit)):
            yield (*name, self._changes.pop(name))
        if not self._changes:
            self._changes = None
            self._taken = None

    def _is_rebuilding(self, key: DayKey) -> bool:
        return isinstance(self.running, DayRebuild) and self.running.key == key


def _noting(outputs: Iterable[Output], note: Callable[[tuple[str, str]], object]) -> Iterator[Output]:
    for output in outputs:
        note(output[:2])
        yield output
