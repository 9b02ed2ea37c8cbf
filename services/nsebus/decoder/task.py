"""One source as one worker decodes it, for shards that may each have stopped at a different place."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from nsebus.base.errors import DataError, SetupError
from nsebus.bus.checkpoints import Checkpoint, Position
from nsebus.bus.raw import Action, Raw, RestoredDay
from nsebus.decoder.core import SourceDecoder


class LastPublished(NamedTuple):
    """The last raw record that a shard has published anything of."""

    raw_offset: int
    counts: Counter[str]
    """How many records of it each topic has."""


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
        self.last_published: Mapping[int, LastPublished] = {}
        """For the shards whose checkpoints were lost, perhaps in the middle of a file."""
        self._finishing: dict[int, Counter[str]] = {}
        self._saved = dict(saved)
        self._is_new = True  # its first checkpoints go out even if unchanged, to bury any stray record
        self._ahead = True  # whether some shard has already done what is being read
        self._state_before: bytes | None = None  # of a record that is not wholly done
        self._move_to(self.position)

    def decode(self, raw: Raw) -> Iterable[None]:
        """Like `SourceDecoder.decode`. A checkpoint may be taken at each pause, and at the end."""
        if raw.receipt.action:
            if raw.receipt.action is Action.RESTORE:
                self._restore(raw, RestoredDay.unpack(raw.data))
            self._done(raw.offset)
            return ()
        self.oldest_receipt = self.oldest_receipt or raw.receipt.ts_recv
        if raw.receipt.chunk:
            return self.in_slices(raw.offset, self._decode_file(raw))
        self.decoder.decode(raw)
        self._done(raw.offset)
        return ()

    def _restore(self, marker: Raw, restored: RestoredDay) -> None:
        decoder = self.decoder
        if restored.generation > self.start.generation and not decoder.state.days:
            self.start = self.start._replace(generation=restored.generation)
            self._saved = {
                n: each._replace(generation=restored.generation) for n, each in self._saved.items()
            }
            decoder.raw_offset_base = self.start.raw_offset_base
        decoder.state.feed = decoder.state.feed or marker.receipt.feed
        if restored.state:
            with suppress(ValueError):  # the day is then unknown, as one that has no state is
                raw_offset = decoder.raw_offset_base + marker.offset
                decoder.state.restore(
                    marker.receipt.trade_date, restored.state, decoder.older_days, raw_offset
                )

    def _decode_file(self, raw: Raw) -> Iterator[None]:
        """A shard that may have stopped within this file takes it again, less what it has published."""
        raw_offset = self.decoder.raw_offset_base + raw.offset
        self._finishing = {
            shard: last.counts for shard, last in self.last_published.items() if last.raw_offset == raw_offset
        }
        self._move_to(self.position)
        outputs = self.decoder.outlet.outputs
        start = len(outputs)
        for _ in self.decoder.decode(raw):
            self._drop_published(start)
            yield
            start = len(outputs)
        self._drop_published(start)
        self._finishing = {}

    def _drop_published(self, start: int) -> None:
        if not self._finishing:
            return
        outputs = self.decoder.outlet.outputs
        new = outputs[start:]
        del outputs[start:]
        for output in new:
            topic, _, _, shard = output
            published = self._finishing.get(shard)
            if published and published[topic] > 0:
                published[topic] -= 1
            else:
                outputs.append(output)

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

    def shards_not_ahead(self) -> list[int]:
        """For the others, a former owner has already published what is being read."""
        return [n for n, saved in self._saved.items() if saved.position <= self.position or not saved.state]

    def _done(self, offset: int) -> None:
        self.waiting = None
        self._move_to(Position(offset + 1))

    def _move_to(self, position: Position) -> None:
        self.position = position
        if self._ahead:
            due = {shard for shard, saved in self._saved.items() if saved.position <= position}
            self.decoder.outlet.own(due | self._finishing.keys())
            self._ahead = len(due) < len(self._saved)
