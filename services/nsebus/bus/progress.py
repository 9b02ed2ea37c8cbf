"""How far the processors are. Each shard says so in the transaction that holds its outputs."""

import json
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import NamedTuple, Self

from confluent_kafka import KafkaError, KafkaException

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.bus.cluster import Bus
from nsebus.bus.derived.internal import JOBS, MARKETS, Job
from nsebus.bus.reading import Partition, kept_ranges, read_ranges

VERSION = 1
KEY = "progress"
_POLL_SECONDS = 0.1


@dataclass
class Progress:
    """Topics are named without their prefix."""

    positions: dict[str, int] = field(default_factory=dict)
    """All that follows from the records before these offsets is published."""
    applied: dict[str, dict[str, int]] = field(default_factory=dict)
    """By topic and source, the offset of the last record whose effect is published."""
    dates: dict[str, int] = field(default_factory=dict)
    """Each source's newest trade date, in days since 1970."""
    state: list[int] = field(default_factory=lambda: [0, 0])
    """The first offset of the shard's saved state, and the one after its last."""

    def pack(self) -> bytes:
        return json.dumps({"version": VERSION, **asdict(self)}, separators=(",", ":")).encode()

    @classmethod
    def unpack(cls, value: bytes) -> Self:
        fields = json.loads(value)
        if fields.pop("version") > VERSION:
            raise SetupError("the processors' progress was written by a newer nsebus; upgrade this one")
        return cls(**fields)


class ShardId(NamedTuple):
    job: Job
    number: int

    def __str__(self) -> str:
        return f"{self.job.name}-{self.number}"

    def partition(self, bus: Bus, topic: str) -> Partition:
        return bus.topic(topic), 0 if topic in self.job.notices else self.number


def group_of(bus: Bus) -> str:
    return bus.topic("processors")


def all_shards(bus: Bus) -> list[ShardId]:
    return [ShardId(job, number) for job in JOBS for number in job.shards(bus.settings)]


def read_progress(bus: Bus, shards: Iterable[ShardId]) -> dict[ShardId, Progress]:
    """Each one's last committed record, looked for ever further back behind markers and aborted records."""
    owners = {shard.partition(bus, shard.job.progress.name): shard for shard in shards}
    unread, found, span = kept_ranges(bus, owners), {}, 8
    while unread:
        for message in read_ranges(bus, {at: kept[-span:] for at, kept in unread.items()}):
            found[str(message.topic()), message.partition() or 0] = message.value() or b""
        unread = {at: kept[:-span] for at, kept in unread.items() if at not in found and kept[:-span]}
        span *= 8
    return {shard: Progress.unpack(found[at]) if at in found else Progress() for at, shard in owners.items()}


def wait_for_processors(bus: Bus, check: Callable[[], None]) -> None:
    """Until all that follows from what the decoded topics now hold is published. `check` may raise."""
    shards = all_shards(bus)
    inputs = _inputs(bus, shards)
    said_on = [shard.partition(bus, shard.job.progress.name) for shard in shards]
    last_seen = None
    while True:
        if (seen := kept_ranges(bus, said_on)) != last_seen:
            last_seen, progress = seen, read_progress(bus, shards)
            # Contracts expire in every shard, once any has seen the new trade date.
            dates = [each.dates for shard, each in progress.items() if shard.job is MARKETS]
            if not any(_behind(bus, progress, inputs)) and all(each == dates[0] for each in dates):
                return
        check()
        time.sleep(_POLL_SECONDS)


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
    """How many. A killed one still counts until its session ends, a few seconds later."""
    group, timeout = group_of(bus), bus.settings.kafka.timeout_seconds
    try:
        return len(
            bus.admin.describe_consumer_groups([group], request_timeout=timeout)[group].result().members
        )
    except KafkaException as error:
        if error.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND:
            return 0
        raise UnavailableError(
            f"Kafka at {bus.servers} named no processors ({error.args[0].str()}); check the brokers"
        ) from None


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
