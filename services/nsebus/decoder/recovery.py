"""Decodes dead letters again with today's settings, and publishes what was missing, once. Pure.

A dead letter has one of two effects on what the decoder remembers:

- Damaged bytes leave their number, or their file, missing. Decoding them again fills that like any other
  copy, so nothing is published if a better copy has come meanwhile.
- A message or row that was whole but not understood counts as seen. Only a decoder that remembers nothing
  will look at it again, and of its records only the letters' are published.
"""

import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Feed
from nsebus.bus.raw import Raw
from nsebus.codec.sequences import Verdict
from nsebus.core.dead_letters import Letter
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.outlet import Outlet, letter_data
from nsebus.decoder.state import DayState, SourceState
from nsebus.feeds.catalogue import FEEDS
from nsebus.feeds.layout import Layout

_LEAVE_THEIR_NUMBER_MISSING = (Reason.CHECKSUM, Reason.TRUNCATED)
_NOT_ABOUT_THE_BYTES = (Reason.CONFLICT, Reason.STALE_DATE, Reason.WRONG_FEED)
_ORIGIN = "repair"


class _Letter(NamedTuple):
    offset: int
    reason: str
    digest: int
    is_counted: bool
    """Whether its number counts as seen, if it is one message. A file's rows always do."""


class _Failure(NamedTuple):
    error: DataError
    data: bytes
    place: dict[str, Any]
    digest: int


def _digest(feed: Feed, data: bytes, *, is_message: bool) -> int:
    """The same for some bytes and for their dead letter's `data`."""
    shown = letter_data(feed, data, is_message=is_message)
    return len(shown) << 32 | zlib.crc32(shown)


class _SelectiveOutlet(Outlet):
    """An outlet that publishes only chosen messages, as late, and notes what fails."""

    gaps: int | None = None
    """Set for a decoder that remembers nothing, and so knows no gaps of its own."""

    def choose(self, wanted: Collection[int] | None) -> None:
        """By their digests. None chooses all."""
        self._wanted = wanted
        self._is_chosen = True
        self.messages: set[int] = set()
        self.failures: list[_Failure] = []

    def begin_message(self, data: bytes) -> None:
        digest = _digest(self._feed, data, is_message=True)
        self.messages.add(digest)
        self._is_chosen = self._wanted is None or digest in self._wanted

    def number(self, sequence: int | None, late: bool = False, gaps: int = 0) -> None:
        super().number(sequence, True, gaps if self.gaps is None else self.gaps)

    def publish(self, label: str, layout: Layout, cells: Sequence[bytes]) -> None:
        before = len(self.outputs)
        super().publish(label, layout, cells)  # even if it is not chosen, to learn whether it fails
        if not self._is_chosen:
            del self.outputs[before:]

    def dead_letter(self, error: DataError, data: bytes, **place: Any) -> None:
        digest = _digest(self._feed, data, is_message="sequence" in place)
        self.failures.append(_Failure(error, data, place, digest))

    def report_gaps(self, stream: str, verdict: Verdict) -> None:
        if self.gaps is None:
            super().report_gaps(stream, verdict)


class Recovery:
    """One repair of one source's trade date. Give it that date's raw records in order."""

    def __init__(
        self,
        decoder: SourceDecoder,
        day: DayState | None,
        raw_offset: int,
        letters: Iterable[tuple[int, Letter]],
    ) -> None:
        self.recovered: list[int] = []
        """Offsets of the letters that it has dealt with. One that fails in a new way gets a new letter."""
        self._decoder = decoder
        self._day = day or DayState()
        self._raw_offset = raw_offset
        self._letters: dict[int, list[_Letter]] = {}
        self._files: set[str] = set()
        self._chunks: dict[tuple[str, str, str], dict[int, Raw]] = {}
        for offset, letter in letters:
            self._add(offset, letter)
        self._known = {(each.reason, each.digest) for own in self._letters.values() for each in own}
        blank = SourceState(decoder.state.feed, masters=dict(decoder.state.masters))
        self._blank, self._blank_outlet = decoder.plain_twin(blank, {}, _SelectiveOutlet)
        self._live, self._live_outlet = decoder.plain_twin(
            decoder.state, decoder.older_days, _SelectiveOutlet
        )
        self._blank_outlet.gaps = max((stream.gaps for stream in self._day.streams.values()), default=0)
        self._blank_outlet.repairing_at = self._live_outlet.repairing_at = raw_offset

    @property
    def offsets(self) -> range:
        """Of the raw records that have letters."""
        return range(min(self._letters, default=0), max(self._letters, default=-1) + 1)

    @property
    def has_files(self) -> bool:
        """If so it needs more than `offsets`, since a letter names only one of a file's chunks."""
        return bool(self._files)

    def take(self, raw: Raw) -> Iterator[None]:
        """Pauses after each slice of work."""
        whole = [raw]
        chunk = raw.receipt.chunk
        if chunk:
            if chunk.name not in self._files:
                return
            key = raw.receipt.origin, chunk.name, chunk.digest
            self._chunks.setdefault(key, {})[chunk.position] = raw
            if len(self._chunks[key]) < chunk.total:
                return
            whole = sorted(self._chunks.pop(key).values(), key=lambda each: each.offset)
        letters = [letter for each in whole for letter in self._letters.get(each.offset, ())]
        if letters:
            yield from self._decode_again(whole, letters)

    def _add(self, offset: int, letter: Letter) -> None:
        first = letter["raw_offset"] if letter["first_raw_offset"] is None else letter["first_raw_offset"]
        if first < self._decoder.raw_offset_base or letter["reason"] in _NOT_ABOUT_THE_BYTES:
            return
        is_numbered = letter["stream"] is not None and letter["reason"] not in _LEAVE_THEIR_NUMBER_MISSING
        feed = self._decoder.state.feed or FEEDS[0]
        digest = _digest(feed, letter["data"], is_message=letter["sequence"] is not None)
        own = _Letter(offset, letter["reason"], digest, is_numbered or bool(letter["file"]))
        self._letters.setdefault(first - self._decoder.raw_offset_base, []).append(own)
        if letter["file"]:
            self._files.add(letter["file"])

    def _decode_again(self, raws: list[Raw], letters: list[_Letter]) -> Iterator[None]:
        trial = self._blank_outlet
        digests = {each.digest for each in letters}
        self._blank.state.days = {raws[0].receipt.trade_date: DayState(sessions=deepcopy(self._day.sessions))}
        trial.choose({each.digest for each in letters if each.is_counted})
        yield from self._run(self._blank, raws)
        failing = {(str(failure.error.reason), failure.digest) for failure in trial.failures}
        gone = [each for each in letters if (each.reason, each.digest) not in failing]
        damaged = {each.digest for each in gone if not (each.is_counted and each.digest in trial.messages)}
        was_unreadable = not damaged <= trial.messages  # a whole batch or file, and not one message of it
        if damaged:
            self._live_outlet.choose(None if was_unreadable else damaged)
            yield from self._run(self._live, raws)
        for error, data, place, digest in trial.failures:
            mark = str(error.reason), digest
            if mark not in self._known and (was_unreadable or digest in digests):
                self._known.add(mark)
                self._replace_letter(raws[-1], error, data, place)
        self.recovered += (each.offset for each in gone)
        yield

    def _run(self, twin: SourceDecoder, raws: list[Raw]) -> Iterator[None]:
        for raw in raws:
            for _ in twin.decode(raw._replace(receipt=raw.receipt._replace(origin=_ORIGIN))):
                self._decoder.outlet.adopt(twin.outlet)
                yield
        self._decoder.outlet.adopt(twin.outlet)

    def _replace_letter(self, raw: Raw, error: DataError, data: bytes, place: dict[str, Any]) -> None:
        outlet = self._decoder.outlet
        outlet.repairing_at = self._raw_offset
        outlet.begin(raw.receipt, self._decoder.raw_offset_base + raw.offset)
        outlet.dead_letter(error, data, **place)
        outlet.repairing_at = None
