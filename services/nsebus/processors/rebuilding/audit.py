"""A rebuild that publishes nothing, to learn whether a day's bars are what its decoded records give."""

from collections.abc import Iterator, Mapping
from datetime import date

from nsebus.base.clock import now, to_days
from nsebus.bus.cluster import Bus
from nsebus.bus.derived.internal import MARKETS
from nsebus.bus.progress import Progress, ShardId, all_shards, read_progress
from nsebus.derived.bars.tables import SET_ASIDE
from nsebus.derived.packing import unpack
from nsebus.processors.clock import Seen, SourceClock
from nsebus.processors.day_index import DayKey, Extent, IndexedDay
from nsebus.processors.deriver import INDEX
from nsebus.processors.rebuilding.queue import Scope
from nsebus.processors.rebuilding.rebuild import DayRebuild
from nsebus.processors.rebuilding.runner import KafkaLog
from nsebus.processors.shard import INPUTS
from nsebus.processors.state import Parts
from nsebus.processors.task import KnownSchemas, load_state
from nsebus.processors.topology import Topology


def wrong_bars(bus: Bus, source: str, day: date) -> list[tuple[str, str]] | None:
    """The topic and key of each bar that a rebuild with the bus's settings would change, add or remove.

    None if that cannot be told, since some of the day's decoded records have expired.
    """
    key, wrong = (source, to_days(day)), list[tuple[str, str]]()
    progress = read_progress(bus, [shard for shard in all_shards(bus) if shard.job is MARKETS])
    for shard, said in progress.items():
        topology = Topology(MARKETS, shard.number, bus.settings, KnownSchemas(bus))
        saved = load_state(bus, shard, range(*said.state))
        if saved and INDEX not in saved:  # no processor of this release has saved it yet
            return None
        rebuild = DayRebuild(
            topology, Scope(True, *key), _indexed(topology, saved, said, key), _clock(saved, progress, key)
        )
        rebuild.run(KafkaLog(bus, shard), now())
        if rebuild.is_refused:
            return None
        wrong += _differing(rebuild, topology, said.commits)
    return sorted(wrong)


def _indexed(topology: Topology, saved: Parts, said: Progress, key: DayKey) -> IndexedDay:
    """The day as last saved, stretched over what has been published since."""
    index = unpack(saved[INDEX]) if saved else {"days": [], "output_ends": {}}
    found = (IndexedDay.restore(day) for *its_key, day in index["days"] if tuple(its_key) == key)
    day, inputs = next(found, IndexedDay(index["output_ends"])), unpack(saved[INPUTS]) if saved else {}
    for topic in topology.daily_inputs:
        position, applied = inputs.get(topic, (0, {}))
        if (last := said.applied.get(topic, {}).get(key[0], -1)) > applied.get(key[0], -1):
            extent = day.extents.setdefault(topic, Extent(position, last))
            extent.first, extent.last, extent.disorder = min(extent.first, position), last, 0
    return day


def _clock(saved: Parts, progress: Mapping[ShardId, Progress], key: DayKey) -> SourceClock:
    clock = SourceClock()
    if saved and (own := unpack(saved[INDEX])["clocks"].get(key[0])):
        clock.restore(own)
    for source, day, *facts in (seen for said in progress.values() for seen in said.seen):
        if source == key[0]:
            clock.hear(day, Seen.restore(facts))
    return clock


def _differing(rebuild: DayRebuild, topology: Topology, commits: int) -> Iterator[tuple[str, str]]:
    """Whether a bar has closed is left aside, and so is one that has changed since the progress was read."""
    for (table, key), record in rebuild.changes.items():
        version, value = rebuild.published(table, key) or (0, None)
        if table == SET_ASIDE.name or version > commits:
            continue
        old = topology.outputs[table].read(value) if value else None
        if not (isinstance(old, tuple) and isinstance(record, tuple) and old[:-1] == record[:-1]):
            yield table, key
