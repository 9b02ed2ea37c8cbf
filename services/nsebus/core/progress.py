"""How far the processors are. Each shard says so in the transaction that holds its outputs."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from pydantic import TypeAdapter

from nsebus.base.errors import DataError, Reason, SetupError
from nsebus.base.waiting import wait_for
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import Partition, kept_ranges
from nsebus.bus.saved_state import last_values
from nsebus.core.jobs import CONSULTED, JOBS, Job

VERSION = 2
KEY = "progress"
_POLL_SECONDS = 0.1
_CONSULTING_ROUNDS = 6
"""A departure leads to a link, and that to others. No chain of them is longer."""

DateSeen = tuple[str, int, int, int, bool, int, int, int, int, dict[str, int]]
"""A source, a trade date, and the fields of `processors.clock.Seen`."""


@dataclass
class Progress:
    """A shard's last word. Topics are named without their prefix."""

    positions: dict[str, int] = field(default_factory=dict)
    """All that follows from the records before these offsets is published."""
    applied: dict[str, dict[str, int]] = field(default_factory=dict)
    """By topic and source, the offset of the last record whose effect is published."""
    dates: dict[str, int] = field(default_factory=dict)
    """Each source's newest trade date, in days since 1970."""
    state: list[int] = field(default_factory=lambda: [0, 0])
    """The first offset of the shard's saved state, and the one after its last."""
    topic_ids: dict[str, str] = field(default_factory=dict)
    """Kafka's id of each input as the saved state knows it. Version 1 had none of the fields from here on."""
    commits: int = 0
    """The number of this commit, which is the `version` of the records in it."""
    seen: list[DateSeen] = field(default_factory=list)
    """What the shard has seen of the sources' recent dates, for the other shards' clocks."""
    seen_at: int = 0
    """The commit at which that last changed."""
    heard: dict[str, int] = field(default_factory=dict)
    """By shard, the `seen_at` that this one has acted on."""
    rebuilds: list[tuple[str, int, int]] = field(default_factory=list)
    """Those that it owes: each a source, a trade date, and the commit at which it was asked for."""
    unmended: list[tuple[str, int]] = field(default_factory=list)
    """The sources and trade dates whose rebuild was refused, because input had expired."""
    consulted: int = 0
    """The sum of the consulted topics' offsets up to which it has acted on them."""

    def pack(self) -> bytes:
        return json.dumps({"version": VERSION, **vars(self)}, separators=(",", ":")).encode()

    @classmethod
    def unpack(cls, value: bytes) -> "Progress":
        try:
            fields = json.loads(value)
            if "positions" in fields and fields["version"] > VERSION:
                raise SetupError("the processors' progress was written by a newer nsebus; upgrade this one")
            if "positions" in fields:
                return _ADAPTER.validate_python(fields)
        except (ValueError, KeyError, TypeError, RecursionError):
            pass
        raise DataError(Reason.BAD_FRAME, "it is no record of progress")


_ADAPTER = TypeAdapter(Progress)


class ShardId(NamedTuple):
    job: Job
    number: int

    def __str__(self) -> str:
        return f"{self.job.name}-{self.number}"

    def partition(self, bus: Bus, topic: str) -> Partition:
        return bus.topic(topic), 0 if topic in self.job.notices else self.number


def all_shards(bus: Bus) -> list[ShardId]:
    return [ShardId(job, number) for job in JOBS for number in job.shards(bus.settings)]


def read_progress(bus: Bus, shards: Iterable[ShardId]) -> dict[ShardId, Progress]:
    """Each one's last committed record."""
    owners = {shard.partition(bus, shard.job.progress.name): shard for shard in shards}
    found = last_values(bus, owners, [KEY], Progress.unpack)
    return {shard: found.get((at, KEY)) or Progress() for at, shard in owners.items()}


def wait_for_processors(bus: Bus, check: Callable[[], None]) -> None:
    """Until all that follows from what the decoded topics now hold is published. `check` may raise."""
    shards = all_shards(bus)
    inputs = _inputs(bus, shards)
    said_on = [shard.partition(bus, shard.job.progress.name) for shard in shards]
    last_seen, progress = None, dict[ShardId, Progress]()

    def wait_until(holds: Callable[[], bool]) -> None:
        def look() -> bool:
            nonlocal last_seen
            if (seen := kept_ranges(bus, said_on)) != last_seen:
                last_seen = seen
                progress.update(read_progress(bus, shards))
            return holds()

        if not (progress and holds()):
            wait_for(look, every=_POLL_SECONDS, check=check)

    wait_until(lambda: not any(_behind(bus, progress, inputs)))
    # Each stage aims at a mark that is fixed when it starts, so that live input cannot keep it waiting.
    for _ in range(2):  # what a rebuild reads may be news to the other shards, and start theirs
        wait_until(partial(_have_heard, progress, dict(progress)))
        if not any(each.rebuilds for each in progress.values()):
            break
        wait_until(partial(_have_rebuilt, progress, dict(progress)))
    reached = 0
    for _ in range(_CONSULTING_ROUNDS):
        position = sum(kept.stop for kept in kept_ranges(bus, consulted_partitions(bus)).values())
        if position == reached:
            break
        reached = position
        wait_until(partial(_have_consulted, progress, position))


def consulted_partitions(bus: Bus) -> list[Partition]:
    return [(bus.topic(name), number) for name in CONSULTED for number in range(bus.settings.partitions)]


def _have_consulted(progress: Mapping[ShardId, Progress], position: int) -> bool:
    return all(said.consulted >= position for said in progress.values())


def _have_heard(progress: Mapping[ShardId, Progress], marks: Mapping[ShardId, Progress]) -> bool:
    return all(
        said.heard.get(str(other.number), 0) >= mark.seen_at
        for shard, said in progress.items()
        for other, mark in marks.items()
        if other != shard and other.job is shard.job
    )


def _have_rebuilt(progress: Mapping[ShardId, Progress], marks: Mapping[ShardId, Progress]) -> bool:
    return all(
        asked > marks[shard].commits for shard, said in progress.items() for *_, asked in said.rebuilds
    )


def unprocessed(bus: Bus) -> dict[Partition, range]:
    """Offsets of the decoded topics, transaction markers included, whose effect is not yet published."""
    shards, waiting = all_shards(bus), dict[Partition, range]()
    inputs = _inputs(bus, shards)
    for shard, said in read_progress(bus, shards).items():
        for topic in shard.job.all_topics:
            at = shard.partition(bus, topic)
            own = range(max(inputs[at].start, said.positions.get(topic, 0)), inputs[at].stop)
            waiting[at] = max(own, waiting.get(at, own), key=len)  # every shard reads the notices
    return waiting


def input_partitions(bus: Bus, shards: Iterable[ShardId]) -> set[Partition]:
    return {shard.partition(bus, topic) for shard in shards for topic in shard.job.all_topics}


def _inputs(bus: Bus, shards: Iterable[ShardId]) -> dict[Partition, range]:
    return kept_ranges(bus, input_partitions(bus, shards))


def _behind(
    bus: Bus, progress: Mapping[ShardId, Progress], inputs: Mapping[Partition, range]
) -> Iterator[int]:
    for shard, said in progress.items():
        for topic in shard.job.all_topics:
            yield max(0, inputs[shard.partition(bus, topic)].stop - said.positions.get(topic, 0))
