"""The processors' two jobs: what each reads, and where it keeps its state and says how far it is."""

from collections.abc import Mapping
from dataclasses import dataclass

from nsebus.base.settings import Settings
from nsebus.bus.topic import Topic
from nsebus.feeds.catalogue import SPECS

_OFTEN_COMPACTED = (("segment.ms", "600000"), ("min.cleanable.dirty.ratio", "0.1"))


@dataclass(frozen=True, eq=False)
class Job:
    name: str
    inputs: Mapping[str, tuple[str, ...]]
    """By product. Where one raw record feeds several topics, they are applied in this order."""
    notices: tuple[str, ...]
    """One-partition topics that every shard of the job needs."""
    state: Topic
    progress: Topic

    @property
    def topics(self) -> list[str]:
        return [topic for topics in self.inputs.values() for topic in topics]

    @property
    def all_topics(self) -> list[str]:
        return [*self.topics, *self.notices]

    def shards(self, settings: Settings) -> range:
        return range(settings.partitions if self.state.partitioned else 1)


def _job(
    name: str, inputs: Mapping[str, tuple[str, ...]], notices: tuple[str, ...], *, partitioned: bool
) -> Job:
    state, progress = (
        Topic(
            f"internal.{name}-{part}", key, partitioned=partitioned, compacted=True, options=_OFTEN_COMPACTED
        )
        for part, key in (("state", "chunk number"), ("progress", "the word progress"))
    )
    return Job(name, inputs, notices, state, progress)


_MARKETS = {name: spec.market for name, spec in SPECS.items() if spec.market}
_ROLLED_UP = (
    "result segment v1.holding v1.holding-total v1.promoter v1.promoter-total v1.public "
    "v1.public-total v1.locked-in v1.locked-in-total v2.summary v2.promoter v2.public v2.non-public"
)
MARKETS = _job(
    "markets",
    {feed: tuple(layout.topic for layout in market.inputs) for feed, market in _MARKETS.items()},
    tuple(layout.topic for market in _MARKETS.values() for layout in market.notices),
    partitioned=True,
)
CORPORATE = _job(
    "corporate",
    {"corporate": tuple(f"corporate.{name}" for name in _ROLLED_UP.split())},
    (),
    partitioned=False,
)
JOBS = (MARKETS, CORPORATE)
