"""One partition's work, with no I/O: records in, derived records and saved state out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from nsebus.base.errors import DataError, Reason
from nsebus.bus.catalogue import DECODERS_TOPICS
from nsebus.bus.derived.internal import Job
from nsebus.bus.progress import Progress
from nsebus.codec.avro import FRAME_SIZE, schema_id_of
from nsebus.codec.schema import Schema
from nsebus.processors.logic import Logic, Output, Parts, Row
from nsebus.processors.merge import Lane, Merge
from nsebus.processors.state import pack, unpack

_INPUTS = "inputs"
_PIECE_ROWS = 256


class Batch(NamedTuple):
    """The committed records among a partition's offsets from `start` to before `stop`."""

    start: int
    stop: int
    offsets: Sequence[int]
    values: Sequence[bytes]

    def pieces(self, size: int) -> Iterator["Batch"]:
        """At least one, since even an empty batch moves the position."""
        bounds = [self.start, *self.offsets[size::size], self.stop]
        for number, (start, stop) in enumerate(pairwise(bounds)):
            part = slice(number * size, (number + 1) * size)
            yield Batch(start, stop, self.offsets[part], self.values[part])


class Shard:
    """State is saved only now and then, so a new owner reads some input again. That publishes nothing:
    an older copy of a record would otherwise follow a newer one."""

    def __init__(
        self, job: Job, logic: Logic, schema_by_id: Callable[[int], Schema], saved: Parts, published: Progress
    ) -> None:
        self._logic, self._schema_by_id = logic, schema_by_id
        inputs = unpack(saved[_INPUTS]) if saved else {}
        logic.restore({name: part for name, part in saved.items() if name != _INPUTS})
        self._lanes = {topic: Lane(*inputs.get(topic, (0, {}))) for topic in job.all_topics}
        for topic in job.notices:
            self._lanes[topic].ordered = False
        self._merges = {
            product: Merge({topic: lane for topic, lane in self._lanes.items() if _product(topic) == product})
            for product in job.inputs
        }
        self._readers: dict[tuple[str, bytes], Callable[[bytes], Row]] = {}
        self._published = published
        self.unsaved_rows = 0
        self.new_inputs = set(job.all_topics) - inputs.keys() if saved else set()
        """Topics that have become inputs since the state was saved."""
        self.on_stray: Callable[[str, int, DataError], None] = lambda _topic, _offset, _why: None

    def seek(self, topic: str, offset: int, *, is_new_topic: bool) -> None:
        """Call before any work."""
        self._lanes[topic].position = offset
        if is_new_topic:
            self._lanes[topic].applied.clear()
            self._published.applied.pop(topic, None)

    def position(self, topic: str) -> int:
        return self._lanes[topic].position

    def wanted(self) -> dict[str, int]:
        return {topic: at for merge in self._merges.values() for topic, at in merge.wanted().items()}

    def work(self, batches: Mapping[str, Batch], ends: Mapping[str, int], dates: Mapping[str, int]) -> None:
        """`ends` were looked up after the fetch. `dates` are the newest that any shard has seen."""
        # The largest goes last, so that its rows need not wait, and are used while they are in the cache.
        for topic, batch in sorted(batches.items(), key=lambda item: len(item[1].values)):
            if batch.start != self.position(topic):  # fetched before this shard was loaded, or twice
                continue
            merge = self._merges[_product(topic)]
            for piece in batch.pieces(_PIECE_ROWS):
                merge.add(topic, *self._read(topic, piece), piece.stop, ends)
                for released, rows in merge.release():
                    self._logic.apply(released, rows)
                    self.unsaved_rows += len(rows)
        if not self.catching_up:
            self._logic.learn_dates(self._published.dates)
            self._logic.learn_dates(dates)
        elif not self._has_news():
            for _already_published in self._logic.drain():
                pass

    @property
    def catching_up(self) -> bool:
        """The second test lets it pass a notice that expired between its publishing and a restart."""
        return any(
            offset > self._lanes[topic].applied.get(source, -1) and offset >= self._lanes[topic].resume_at
            for topic, by_source in self._published.applied.items()
            for source, offset in by_source.items()
        )

    def _has_news(self) -> bool:
        return any(
            offset > self._published.applied.get(topic, {}).get(source, -1)
            for topic, lane in self._lanes.items()
            for source, offset in lane.applied.items()
        )

    def drain(self) -> Iterator[Output]:
        return self._logic.drain()

    def progress(self, state: list[int]) -> Progress:
        positions = {topic: lane.resume_at for topic, lane in self._lanes.items() if lane.position}
        return Progress(positions, self._applied(), self._logic.dates(), state)

    def save(self) -> Parts:
        self.unsaved_rows = 0
        inputs = {topic: (lane.resume_at, lane.applied) for topic, lane in self._lanes.items()}
        return {_INPUTS: pack(inputs), **self._logic.save()}

    def _applied(self) -> dict[str, dict[str, int]]:
        return {topic: dict(lane.applied) for topic, lane in self._lanes.items() if lane.applied}

    def _read(self, topic: str, batch: Batch) -> tuple[list[Row], list[int]]:
        rows, offsets, frame = [], [], None
        for offset, value in zip(batch.offsets, batch.values, strict=True):
            try:
                if frame is None or not value.startswith(frame):
                    read, frame = self._reader(topic, value), value[:FRAME_SIZE]
                rows.append(read(value))
                offsets.append(offset)
            except DataError as error:
                self.on_stray(topic, offset, error)
        return rows, offsets

    def _reader(self, topic: str, value: bytes) -> Callable[[bytes], Row]:
        key = topic, value[:FRAME_SIZE]
        if key not in self._readers:
            schema = self._schema_by_id(schema_id_of(value))
            if not DECODERS_TOPICS[topic].accepts(schema):
                raise DataError(Reason.BAD_FRAME, "it has the schema of another topic")
            self._readers[key] = self._logic.reader(topic, schema)
        return self._readers[key]


def _product(topic: str) -> str:
    return topic.partition(".")[0]
