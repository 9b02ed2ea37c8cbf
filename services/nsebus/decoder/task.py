"""One source as one worker decodes it, for shards that may each have stopped at a different place."""

from collections.abc import Iterable, Iterator, Mapping

from nsebus.base.errors import DataError, SetupError
from nsebus.bus.checkpoints import Checkpoint, Position
from nsebus.bus.raw import Raw
from nsebus.decoder.core import SourceDecoder


class SourceTask:
    """A source's decoder with its position, and the checkpoint of each shard. It does no I/O."""

    def __init__(self, decoder: SourceDecoder, start: Checkpoint, saved: Mapping[int, Checkpoint]) -> None:
        """`decoder` holds the state of `start`, which is no further on than any of `saved`."""
        self.decoder = decoder
        self.position = Position(start.position.offset)
        self.oldest_receipt: int | None = None
        self.waiting = start.waiting
        """Why the source cannot go on, and the remedy."""
        self.start = start
        self._saved = dict(saved)
        self._is_new = True  # its first checkpoints go out even if unchanged, to bury any stray record
        self._ahead = True  # whether some shard has already done what is being read
        self._state_before: bytes | None = None  # of a record that is not wholly done
        self._move_to(self.position)

    def decode(self, raw: Raw) -> Iterable[None]:
        """Like `SourceDecoder.decode`. A checkpoint may be taken at each pause, and at the end."""
        self.oldest_receipt = self.oldest_receipt or raw.receipt.ts_recv
        if raw.receipt.chunk:
            return self.in_slices(raw.offset, self.decoder.decode(raw))
        self.decoder.decode(raw)
        self._done(raw.offset)
        return ()

    def in_slices(self, offset: int, steps: Iterable[bool | None]) -> Iterator[None]:
        """Does the record at this offset. On a SetupError it stays at the last slice that was whole.

        Each step ends a slice, unless it gives True.
        """
        self._state_before, outputs = self.decoder.state.dump(), self.decoder.outlet.outputs
        whole = len(outputs)
        try:
            for is_only_a_pause in steps:
                if not is_only_a_pause:
                    self._move_to(Position(offset, self.position.slices + 1))
                yield
                whole = len(outputs)
        except SetupError:
            del outputs[whole:]
            raise
        self._state_before = None
        self._done(offset)

    def reject(self, raw: Raw, error: DataError) -> None:
        self.decoder.reject(raw, error)
        self._done(raw.offset)

    def skip_to(self, offset: int) -> None:
        """Has the checkpoints tell other workers that a person has accepted a loss."""
        self.start = self.start._replace(skipped_to=offset)
        self._saved = {shard: saved._replace(skipped_to=offset) for shard, saved in self._saved.items()}

    def take_checkpoints(self) -> dict[int, Checkpoint]:
        """One for each shard that has something new to say."""
        taken, state = {}, b""
        for shard, saved in self._saved.items():
            new = saved._replace(waiting=self.waiting)
            if saved.position < self.position or (saved.position == self.position and not saved.state):
                state = state or self._state_before or self.decoder.state.dump()
                new = new._replace(position=self.position, state=state)
            if new != saved or self._is_new:
                taken[shard] = new
        self._saved |= taken
        self._is_new = False
        return taken

    def shards_that_need_older_days(self) -> list[int]:
        """A shard that is ahead was given them by its former owner."""
        return [n for n, saved in self._saved.items() if saved.position <= self.position or not saved.state]

    def _done(self, offset: int) -> None:
        self.waiting = None
        self._move_to(Position(offset + 1))

    def _move_to(self, position: Position) -> None:
        self.position = position
        if self._ahead:
            due = {shard for shard, saved in self._saved.items() if saved.position <= position}
            self.decoder.outlet.own(due)
            self._ahead = len(due) < len(self._saved)
