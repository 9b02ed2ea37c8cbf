"""How far the processors are. Each shard says so in the transaction that holds its outputs."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from pydantic import TypeAdapter

from nsebus.base.errors import DataError, Reason, SetupError
from nsebus.base.waiting import wait_for
from nsebus.bus.cluster import Bus
from nsebus.bus.derived.internal import JOBS, MARKETS, Job
from nsebus.bus.groups import PROCESSORS, members
from nsebus.bus.reading import Partition, kept_ranges
from nsebus.bus.saved_state import last_values

VERSION = 2
KEY = "progress"
_POLL_SECONDS = 0.1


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
    """Kafka's id of each input as the saved state knows it. Version 1 had none."""

    def pack(self) -> bytes:
        return json.dumps({"version": VERSION, **asdict(self)}, separators=(",", ":")).encode()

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
    last_seen = None

    def are_done() -> bool:
        nonlocal last_seen
        if (seen := kept_ranges(bus, said_on)) == last_seen:
            return False
        last_seen, progress = seen, read_progress(bus, shards)
        # Contracts expire in every shard, once any has seen the new trade date.
        dates = [each.dates for shard, each in progress.items() if shard.job is MARKETS]
        return not any(_behind(bus, progress, inputs)) and all(each == dates[0] for each in dates)

    wait_for(are_done, every=_POLL_SECONDS, check=check)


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


def processors_running(bus: Bus) -> int:
    return len(members(bus, PROCESSORS))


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
