"""Numbers a day's messages and packs them into batches."""

from collections import Counter

from nsebus.codec.frames import framing_of
from nsebus.simulator.days.day import Batch, SimulatedDay


class Batcher:
    """Messages of one moment and one stream share a batch, up to `limit` of them."""

    def __init__(self, day: SimulatedDay, limit: int, *, compress: bool = True) -> None:
        self._day = day
        self._limit = limit
        self._compress = compress
        self._framing = framing_of(day.feed)
        self._numbered: Counter[str | None] = Counter()
        self._waiting: list[bytes] = []
        self._at = 0
        self._stream: str | None = None

    def add(
        self, at: int, stream: str | None, topic: str | None, code: int, data: bytes, *, checked: bool = True
    ) -> None:
        if at != self._at or stream != self._stream or len(self._waiting) == self._limit:
            self.flush()
            self._at, self._stream = at, stream
        if stream:
            self._numbered[stream] += 1
        self._waiting.append(self._framing.pack_message(code, self._numbered[stream], data, checked=checked))
        if topic:
            self._day.counts[topic] += 1

    def flush(self) -> None:
        if not self._waiting:
            return
        end = self._numbered[self._stream] + 1
        numbers = range(end - len(self._waiting), end) if self._stream else range(0)
        data = self._framing.pack_batch(self._waiting, compress=self._compress)
        self._day.batches.append(Batch(self._at, data, self._stream, numbers))
        self._waiting = []
