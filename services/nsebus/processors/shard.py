"""One partition's work, with no I/O: records in, derived records and saved state out."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from nsebus.bus.derived import RESTORED
from nsebus.bus.notices import HEARTBEATS, RETRACTIONS
from nsebus.core.progress import Progress
from nsebus.derived.packing import pack, unpack
from nsebus.processors.consulted import ConsultedTables
from nsebus.processors.deriver import INDEX, Deriver
from nsebus.processors.merge import InputPartition, Merge
from nsebus.processors.migration import from_format_1
from nsebus.processors.rebuilding.queue import Scope
from nsebus.processors.topology import OnStray, Parts, Topology

INPUTS = "inputs"
_PIECE_ROWS = 1024
"""Enough to spread the cost of each step over, and few enough to stay in the cache."""

Encoded = tuple[str, str, bytes | None]
"""A topic without its prefix, a key, and the value. None is a tombstone."""


class FetchedRecords(NamedTuple):
    """The committed records among a partition's offsets from `start` to before `stop`."""

    start: int
    stop: int
    offsets: Sequence[int]
    values: Sequence[bytes]
    keys: Sequence[bytes] = ()
    """Only of the restored topic."""

    def pieces(self, size: int) -> Iterator["FetchedRecords"]:
        """At least one, since even an empty batch moves the position."""
        bounds = [self.start, *self.offsets[size::size], self.stop]
        for number, (start, stop) in enumerate(pairwise(bounds)):
            part = slice(number * size, (number + 1) * size)
            yield FetchedRecords(start, stop, self.offsets[part], self.values[part])

    def before(self, offset: int) -> "FetchedRecords":
        count = bisect_left(self.offsets, offset)
        stop = min(max(offset, self.start), self.stop)
        return FetchedRecords(self.start, stop, self.offsets[:count], self.values[:count])


class Shard:
    """One partition of a job's topics, with its place in each.

    State is saved only now and then, so a new owner reads some input again. That publishes nothing: an
    older copy of a record would otherwise follow a newer one.
    """

    def __init__(
        self,
        topology: Topology,
        saved: Parts,
        published: Progress,
        now: int,
        on_stray: OnStray = lambda _topic, _offset, _why: None,
    ) -> None:
        """`now` is the wall clock."""
        job = topology.job
        inputs = unpack(saved[INPUTS]) if saved else {}
        if saved and INDEX not in saved:
            saved = from_format_1(topology, saved, {topic: each[1] for topic, each in inputs.items()}, now)
        self.deriver = Deriver(topology, saved)
        self.unsaved_rows = 0
        self.has_new_rows = False
        """Since it was last drained."""
        self.new_inputs = set(job.all_topics) - inputs.keys() if saved else set()
        """Topics that have become inputs since the state was saved."""
        self._topology = topology
        self._published = published
        self._on_stray = on_stray
        self._partitions: dict[str, InputPartition] = {}
        for topic in job.all_topics:
            position, applied = inputs.get(topic, (0, {}))
            self._partitions[topic] = InputPartition(position, applied, ordered=topic not in job.notices)
        self._merges = {product: Merge(self._partitions_of(product)) for product in (None, *job.inputs)}
        # Counting on from the time keeps versions rising, even if the record of progress was lost.
        self._commits = published.commits or now // 1000
        self._outdated = {} if published.commits else dict(published.dates)
        """The days that were under way when progress had format 1, whose bars followed other rules."""
        self._consulted = published.consulted
        self._seen = published.seen
        self._seen_at = published.seen_at
        self._heard: dict[int, Progress] = {}
        self._to_hear: tuple[Mapping[int, Progress], Mapping[str, int]] | None = None
        self._heartbeats_until = published.positions.get(HEARTBEATS.name, 0)
        """Like the other shards' clocks, a heartbeat waits until the rows before it have been read."""

    def seek(self, topic: str, offset: int, *, is_new_topic: bool, is_loss: bool = False) -> None:
        """Call before any work. `is_loss` says that it passes over records whose effect the state lacks."""
        self._partitions[topic].position = offset
        if is_new_topic:
            self._partitions[topic].applied.clear()
            self._published.applied.pop(topic, None)
        if (is_new_topic or is_loss) and topic != RESTORED.name:
            self.deriver.days.lose(topic, everything=is_new_topic)

    def position(self, topic: str) -> int:
        return self._partitions[topic].position

    def wanted(self) -> dict[str, int]:
        """The topics to fetch next, and from where."""
        resting = {topic for merge in self._merges.values() for topic in merge.resting()}
        return {topic: each.position for topic, each in self._partitions.items() if topic not in resting}

    def work(
        self,
        batches: Mapping[str, FetchedRecords],
        ends: Mapping[str, int],
        others: Mapping[int, Progress],
        consulted: ConsultedTables | None = None,
    ) -> None:
        """`ends` were looked up after the fetch. `others` has the last progress of the job's shards."""
        self.deriver.rebuilds.commit = 0 if self.catching_up else self._commits + 1
        # The largest goes last, so that its rows need not wait, and are used while they are in the cache.
        for topic in sorted(batches, key=lambda name: (name != RETRACTIONS.name, len(batches[name].values))):
            if topic == RESTORED.name:
                self._take_restored(batches[topic])
            else:
                self._take(topic, batches[topic], ends)
        if not self.catching_up:
            self._hear(others, ends)
            self._rebuild_outdated()
            if consulted and consulted.position is not None:
                self.deriver.consult(consulted)
                self._consulted = consulted.position
        elif not self._has_news():
            for _already_published in self.deriver.drain():
                pass

    def _take(self, topic: str, batch: FetchedRecords, ends: Mapping[str, int]) -> None:
        if topic == RETRACTIONS.name and self.catching_up:
            # A new one would drop rows that were published, and nothing would know to withdraw them.
            batch = batch.before(self._published.positions.get(topic, 0))
        if topic == HEARTBEATS.name:
            batch = batch.before(self._heartbeats_until)
        merge = self._merges[self._product(topic)]
        for piece in batch.pieces(_PIECE_ROWS):
            block = self._topology.inputs[topic].read_all(piece.offsets, piece.values, self._on_stray)
            merge.add(block, piece.stop, ends)
            for blocks in merge.release():
                self.deriver.apply(blocks)
                self.unsaved_rows += sum(len(block.rows) for block in blocks)
                self.has_new_rows |= topic != HEARTBEATS.name

    def _take_restored(self, batch: FetchedRecords) -> None:
        """Its records need no order among the others."""
        partition = self._partitions[RESTORED.name]
        records = zip(batch.offsets, batch.keys, batch.values, strict=True)
        for block in self._topology.read_restored(records, self._on_stray):
            self.deriver.apply_restored(block)
            partition.applied[RESTORED.name] = block.offsets[-1]
            self.unsaved_rows += len(block.rows)
            self.has_new_rows = True
        partition.position = batch.stop

    def _hear(self, others: Mapping[int, Progress], ends: Mapping[str, int]) -> None:
        """Only once it has read what there was when it first learnt of them, or bars would close too soon."""
        self._to_hear = self._to_hear or (dict(others), ends)
        said, ends_then = self._to_hear
        if any(
            self._partitions[name].resume_at < ends_then.get(name, 0) for name in self._topology.job.topics
        ):
            return
        for number, progress in said.items():
            before = self._heard.get(number, Progress())
            if number != self._topology.number and progress.seen_at > before.seen_at:
                self.deriver.clocks.hear(each for each in progress.seen if each not in before.seen)
                self._heard[number] = progress
        self._to_hear = None
        self._heartbeats_until = ends_then.get(HEARTBEATS.name, 0)

    def _rebuild_outdated(self) -> None:
        while self._outdated:
            key = self._outdated.popitem()
            if key in self.deriver.days and self.deriver.days[key].extents:
                self.deriver.rebuilds.ask(Scope(True, *key))
                self.deriver.must_save = True

    @property
    def catching_up(self) -> bool:
        """The second test lets it pass a notice that expired between its publishing and a restart."""
        return any(
            offset > partition.applied.get(source, -1) and offset >= partition.resume_at
            for topic, partition in self._partitions.items()
            for source, offset in self._published.applied.get(topic, {}).items()
        )

    def _has_news(self) -> bool:
        return any(
            offset > self._published.applied.get(topic, {}).get(source, -1)
            for topic, partition in self._partitions.items()
            for source, offset in partition.applied.items()
        )

    def drain(self) -> Iterator[Encoded]:
        """Every record that has changed. Its version is the number of the commit that is to hold it."""
        version = self._commits + 1
        self.deriver.rebuilds.commit = version
        self.has_new_rows = False
        outputs = self._topology.outputs
        ending = (version,)
        for table, key, record in self.deriver.drain():
            output = outputs.get(table)
            if output:  # an interval may have left the settings since its day began
                yield table, key, None if record is None else output.write(record, ending)

    def progress(self, state: list[int], *, committing: bool = False) -> Progress:
        """Call it when drained. `committing` says that it is about to be published."""
        deriver = self.deriver
        seen = deriver.clocks.seen()
        self._commits += committing
        if committing and seen != self._seen:
            self._seen = seen
            self._seen_at = self._commits
        return Progress(
            positions={topic: each.resume_at for topic, each in self._partitions.items() if each.position},
            applied={topic: dict(each.applied) for topic, each in self._partitions.items() if each.applied},
            dates={source: clock.dates.today for source, clock in deriver.clocks.items()},
            state=state,
            commits=self._commits,
            seen=seen,
            seen_at=self._seen_at,
            heard={str(number): each.seen_at for number, each in self._heard.items()},
            rebuilds=sorted((*scope.day, commit) for scope, commit in deriver.rebuilds.pending()),
            unmended=deriver.days.unmended(),
            consulted=self._consulted,
        )

    def save(self, output_ends: Mapping[str, int]) -> Parts:
        """`output_ends` has each table's end."""
        self.unsaved_rows = 0
        self.deriver.days.output_ends = dict(output_ends)
        inputs = {topic: (each.resume_at, each.applied) for topic, each in self._partitions.items()}
        return {INPUTS: pack(inputs), **self.deriver.save()}

    def _partitions_of(self, product: str | None) -> dict[str, InputPartition]:
        decoded = self._topology.inputs
        merged = [topic for topic in self._partitions if topic in decoded and self._product(topic) == product]
        return {topic: self._partitions[topic] for topic in merged}

    def _product(self, topic: str) -> str | None:
        """None for a notice that any product may have."""
        product = topic.partition(".")[0]
        return product if product in self._topology.job.inputs else None
