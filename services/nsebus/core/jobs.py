"""The processors' two jobs: what each reads, and where it keeps its state and says how far it is."""

from collections.abc import Mapping
from dataclasses import dataclass

from nsebus.bars.derivation import Bars
from nsebus.base.settings import Settings
from nsebus.bus.derived import RESTORED, job_topics
from nsebus.bus.notices import HEARTBEATS, REPAIRS, RETRACTIONS
from nsebus.bus.topic import Topic
from nsebus.derived import catalogue
from nsebus.derived.derivation import Derivation, Table
from nsebus.feeds.catalogue import LAYOUTS, SPECS
from nsebus.feeds.layout import Naming

DERIVATIONS: tuple[type[Derivation], ...] = (Bars, *catalogue.DERIVATIONS)


@dataclass(frozen=True, eq=False)
class Job:
    """Derivations that share their shards: the markets', with one for each partition, or the filings'."""

    name: str
    is_market: bool
    derivations: tuple[type[Derivation], ...]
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
        return [*self.topics, *self.notices, *[RESTORED.name] * self.is_market]

    def tables(self, settings: Settings) -> list[Table]:
        return [table for derivation in self.derivations for table in derivation.tables(settings)]

    def shards(self, settings: Settings) -> range:
        return range(settings.partitions if self.is_market else 1)


def _job(name: str, *, is_market: bool) -> Job:
    derivations = tuple(each for each in DERIVATIONS if catalogue.reads_a_market(each) == is_market)
    wanted = dict.fromkeys(topic for each in derivations for topic in each.inputs)
    declared = [layout.topic for spec in SPECS.values() if spec.market for layout in spec.market.inputs]
    inputs: dict[str, tuple[str, ...]] = {}
    notices = [RETRACTIONS.name, REPAIRS.name, *[HEARTBEATS.name] * is_market]
    for topic in dict.fromkeys([*(each for each in declared if each in wanted), *wanted]):
        if topic in LAYOUTS and not (is_market and LAYOUTS[topic].naming is Naming.NONE):
            product = topic.partition(".")[0]
            inputs[product] = (*inputs.get(product, ()), topic)
        else:
            notices.append(topic)
    state, progress = job_topics(name, is_market=is_market)
    return Job(name, is_market, derivations, inputs, tuple(notices), state, progress)


MARKETS = _job("markets", is_market=True)
CORPORATE = _job("corporate", is_market=False)
JOBS = (MARKETS, CORPORATE)
CONSULTED = {table.name: table for each in DERIVATIONS for table in each.consults}
"""The tables that shards need from every partition."""
