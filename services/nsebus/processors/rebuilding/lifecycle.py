"""A shard's rebuilds, from being asked for until the last changed record is published."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from nsebus.derived.derivation import Output
from nsebus.processors.inputs import Block
from nsebus.processors.rebuilding.queue import RebuildQueue, Scope
from nsebus.processors.rebuilding.rebuild import Changes, Rebuild
from nsebus.processors.topology import interleaved

CHANGES_PER_COMMIT = 20_000
"""A rebuild's records go out a few at a time, so that live ones need not wait."""


class Rebuilds:
    """Those that wait in the queue, and the one that is running or being published."""

    def __init__(self, saved: Iterable[tuple[bool, str, int]]) -> None:
        self.queue = RebuildQueue(saved)
        self.running: Rebuild | None = None
        self._changes: Changes | None = None
        """What the last one has yet to publish."""
        self._per_commit: int | None = None

    def is_running(self, scope: Scope) -> bool:
        return self.running is not None and self.running.scope == scope

    def follow(self, blocks: Sequence[Block]) -> None:
        """Keeps the live rows that the running rebuild will need."""
        if rebuild := self.running:
            wanted = [
                each for each in blocks if rebuild.follows((each.rows[0].source, each.rows[0].trade_date))
            ]
            rebuild.later += interleaved(wanted)

    def noting(self, outputs: Iterable[Output], are_rebuilt: bool) -> Iterable[Output]:
        """Live records, each of which is newer than what a rebuild has made, or will make, of its key."""
        if self.running and are_rebuilt:
            return _noting(outputs, self.running.overwritten.add)
        if changes := self._changes:
            return _noting(outputs, lambda name: changes.pop(name, None))
        return outputs

    def publish(self, rebuild: Rebuild) -> None:
        """Its changes go out from the next drain on."""
        self.running, self._changes = None, rebuild.changes
        # One that began from a copy of the state could not find the same changes again after a crash.
        self._per_commit = CHANGES_PER_COMMIT if rebuild.is_whole else None

    def drain(self) -> Iterator[Output]:
        if self._changes is not None:
            for name in list(islice(self._changes, self._per_commit)):
                yield (*name, self._changes.pop(name))
            if not self._changes:
                self._changes = None
                self.queue.finish()

    def cancel(self) -> None:
        """It will be started again."""
        if self.running:
            self.running.is_cancelled = True
        self.running = self._changes = None
        self.queue.put_back()


def _noting(outputs: Iterable[Output], note: Callable[[tuple[str, str]], object]) -> Iterator[Output]:
    for output in outputs:
        note(output[:2])
        yield output
