"""A rebuild that publishes nothing, to learn whether a day's bars are what its decoded records give."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date

from nsebus.base.clock import now, to_days
from nsebus.bus.cluster import Bus
from nsebus.core.jobs import MARKETS
from nsebus.core.progress import Progress, all_shards, read_progress
from nsebus.derived.bar_tables import SET_ASIDE
from nsebus.derived.packing import unpack
from nsebus.processors.clock import Clocks
from nsebus.processors.days import Extent, IndexedDay, IndexedDays
from nsebus.processors.deriver import INDEX
from nsebus.processors.kafka import KafkaLog
from nsebus.processors.rebuilding.rebuild import DayRebuild
from nsebus.processors.shard import INPUTS
from nsebus.processors.state import load_state
from nsebus.processors.topology import Parts, Topology


def wrong_bars(bus: Bus, source: str, day: date) -> list[tuple[str, str]] | None:
    """The topic and key of each bar that a rebuild with the bus's settings would change, add or remove.

    None if that cannot be told, since some of the day's decoded records have expired.
    """
    key = source, to_days(day)
    wrong: list[tuple[str, str]] = []
    progress = read_progress(bus, [shard for shard in all_shards(bus) if shard.job is MARKETS])
    for shard, said in progress.items():
        shard_log = KafkaLog(bus, shard)
        topology = Topology(MARKETS, shard.number, bus.settings, shard_log)
        saved = load_state(shard_log, MARKETS, said)
        if saved and INDEX not in saved:  # format 1 does not say where a day lies
            return None
        index = unpack(saved[INDEX]) if saved else defaultdict(dict)
        days = IndexedDays(index["days"], index["output_ends"])
        _stretch(days[key], source, topology, saved, said)
        clocks = Clocks(index["clocks"])
        clocks.hear(seen for each in progress.values() for seen in each.seen)
        rebuild = DayRebuild(topology, key, days, clocks)
        rebuild.run(shard_log, now())
        if rebuild.is_refused:
            return None
        wrong += _differing(rebuild, topology, said.commits)
    return sorted(wrong)


def _stretch(day: IndexedDay, source: str, topology: Topology, saved: Parts, said: Progress) -> None:
    """From the day as last saved, over what has been published since."""
    inputs = unpack(saved[INPUTS]) if saved else {}
    for topic in topology.daily_inputs:
        position, applied = inputs.get(topic, (0, {}))
        last = said.applied.get(topic, {}).get(source, -1)
        if last > applied.get(source, -1):
            first = day.extents[topic].first if topic in day.extents else position
            day.extents[topic] = Extent(min(first, position), last, disorder=0)


def _differing(rebuild: DayRebuild, topology: Topology, commits: int) -> Iterator[tuple[str, str]]:
    """`closed` and `previous_close` are left aside, and so is a bar that changed since the progress."""
    for (table, key), record in rebuild.changes.items():
        version, value = rebuild.published[table].get(key, (0, None))
        if table == SET_ASIDE.name or version > commits:
            continue
        old = topology.outputs[table].read(value) if value else None
        if not (isinstance(old, tuple) and isinstance(record, tuple) and old[:-2] == record[:-2]):
            yield table, key
