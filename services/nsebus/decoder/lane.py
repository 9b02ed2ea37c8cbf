"""One source as one worker decodes it, for shards that may each have stopped at a different place."""

from collections.abc import Iterable, Iterator, Mapping

from nsebus.base.errors import DataError
from nsebus.bus.checkpoints import Checkpoint, Position
from nsebus.bus.raw import Raw
from nsebus.decoder.core import Core


class Lane:
    """`core` must hold the state of the earliest of the `saved` positions."""

    def __init__(self, core: Core, saved: Mapping[int, Position]) -> None:
        self.core = core
        self.position = Position(min(saved.values()).offset)
        self.oldest_receipt: int | None = None
        self._saved = dict(saved)
        self._ahead = True  # whether some shard has already done what is being read
        self._state_before_file = b""
        self._move_to(self.position)

    def decode(self, raw: Raw) -> Iterable[None]:
        """Like `Core.decode`. A checkpoint may be taken at each pause, and at the end."""
        self.oldest_receipt = self.oldest_receipt or raw.receipt.ts_recv
        if raw.receipt.chunk:
            return self._decode_chunk(raw)
        self.core.decode(raw)
        self._move_to(Position(raw.offset + 1))
        return ()

    def reject(self, raw: Raw, error: DataError) -> None:
        self.core.outlet.begin(raw.receipt, raw.offset)
        self.core.outlet.dead_letter(error, raw.data)
        self._move_to(Position(raw.offset + 1))

    def take_checkpoints(self) -> dict[int, bytes]:
        """One for each shard that has moved since its last."""
        moved = [shard for shard, saved in self._saved.items() if saved < self.position]
        if not moved:
            return {}
        self._saved |= dict.fromkeys(moved, self.position)
        state = self._state_before_file if self.position.slices else self.core.state.dump()
        return dict.fromkeys(moved, Checkpoint(self.position, state).pack())

    def _decode_chunk(self, raw: Raw) -> Iterator[None]:
        self._state_before_file = self.core.state.dump()
        for done, _ in enumerate(self.core.decode(raw), 1):
            self._move_to(Position(raw.offset, done))
            yield
        self._move_to(Position(raw.offset + 1))

    def _move_to(self, position: Position) -> None:
        self.position = position
        if self._ahead:
            due = {shard for shard, saved in self._saved.items() if saved <= position}
            self.core.outlet.own(due)
            self._ahead = len(due) < len(self._saved)
