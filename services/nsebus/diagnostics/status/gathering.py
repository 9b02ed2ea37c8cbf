"""Asks Kafka, and the services of `nsebus up`, how things are."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import date, datetime, timedelta

from nsebus.base.addresses import Addresses
from nsebus.base.clock import Clock, now, to_datetime, to_micros
from nsebus.base.errors import UnavailableError
from nsebus.base.settings.root import home
from nsebus.base.version import VERSION
from nsebus.bus.catalogue import RAW
from nsebus.bus.checkpoints import Checkpoint, decoded, read_checkpoints
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import Partition, kept_ranges, last_published, published_since, topic_ids
from nsebus.bus.strays import passed_over
from nsebus.core.groups import DECODERS, PROCESSORS, members
from nsebus.core.manifest import check_manifest
from nsebus.core.progress import unprocessed
from nsebus.core.provision import check_partitions
from nsebus.core.set_aside import read_set_aside
from nsebus.core.stable_offsets import StuckPartition, stuck_partitions
from nsebus.decoder.state import SourceState
from nsebus.diagnostics.status import newest
from nsebus.diagnostics.status.archive import archive_problems
from nsebus.diagnostics.status.report import (
    DEAD_LETTERS_SHOWN_FOR,
    OVERDUE_AFTER,
    GapReport,
    Lag,
    Report,
    SourceReport,
    Stray,
)
from nsebus.localstack.children import refusal_of
from nsebus.localstack.stack import is_up
from nsebus.localstack.supervisor import health

_SILENT_RELEASE = "0.1.0"
"""The one whose services do not say what they are."""
_RETIRED_AFTER = timedelta(days=4)
"""A receiver that has said nothing for this long, which outlasts a weekend, is no longer listed."""


def gather(bus: Bus, clock: Clock = now) -> Report:
    check_manifest(bus)
    check_partitions(bus)
    try:
        return _gather(bus, stuck_partitions(bus, clock), clock)
    except UnavailableError:  # a read may have waited behind a transaction that was then too young to count
        if stuck := stuck_partitions(bus, clock):
            return _gather(bus, stuck, clock)
        raise


def _gather(bus: Bus, stuck: list[StuckPartition], clock: Clock) -> Report:
    # Before the records are read, so that a slow read cannot make a live receiver look stale.
    at = to_datetime(clock())
    with ThreadPoolExecutor() as pool:
        sources = pool.submit(_receivers if stuck else _sources, bus, at)
        lag = pool.submit(lambda: Lag() if stuck else _processor_lag(bus, at))
        services = pool.submit(_services)
        archive = pool.submit(lambda: [] if stuck else archive_problems(bus, to_micros(at)))
        decoders = members(bus, DECODERS)
        processors = members(bus, PROCESSORS)
        receivers = [
            each for source in sources.result() for each in source.receivers if not each.is_stale(at)
        ]
        releases = {
            "status": {VERSION},
            "receivers": {each.release or _SILENT_RELEASE for each in receivers},
            "decoders": {each.release or _SILENT_RELEASE for each in decoders},
            "processors": {each.release or _SILENT_RELEASE for each in processors},
        }
        return Report(
            at=at,
            kafka=bus.servers,
            prefix=bus.settings.prefix,
            shards=bus.settings.partitions,
            decoders=[each.shards for each in decoders],
            processors=len(processors),
            releases={who: sorted(own) for who, own in releases.items() if own},
            sources=sources.result(),
            processor_lag=lag.result(),
            services=services.result(),
            stuck=stuck,
            archive=archive.result(),
            strays=[Stray(*place) for place in passed_over(bus.topic(""))],
        )


def _receivers(bus: Bus, at: datetime) -> list[SourceReport]:
    """Every source, with what can be learnt of it from topics that no transaction writes."""
    configured = {name for name, source in bus.settings.sources.items() if source.has_receiver}
    receivers = {
        name: [each for each in own if at - each.ts_status < _RETIRED_AFTER]
        for name, own in newest.newest_receivers(bus).items()
    }
    return [
        SourceReport(
            name,
            # Settings that name no receivers are an onlooker's, who can only go by what has been heard.
            needs_receiver=name in configured if configured else bool(receivers.get(name)),
            receivers=receivers.get(name, []),
        )
        for name in sorted({*configured, *bus.sources(), *filter(receivers.get, receivers)})
    ]


def _sources(bus: Bus, at: datetime) -> list[SourceReport]:
    sources = {source.name: source for source in _receivers(bus, at)}
    letters = newest.dead_letters_since(bus, at - DEAD_LETTERS_SHOWN_FOR)
    raw = {name: (bus.raw_topic(name), 0) for name in bus.sources()}
    kept = kept_ranges(bus, raw.values())
    ids = topic_ids(bus, [RAW + name for name in raw])
    published = last_published(bus, [each for each in raw.values() if kept[each]])
    saved = read_checkpoints(bus, [name for name in raw if kept[raw[name]].stop])
    reached = {name: decoded(bus, saved.get(name, {}), ids.get(RAW + name, "")) for name in raw}
    unread = {
        each: range(max(kept[each].start, reached[name].offset), kept[each].stop)
        for name, each in raw.items()
    }
    lags, set_aside = _lags(bus, unread, at), read_set_aside(bus)
    return [
        replace(
            source,
            last_data=published.get(raw.get(name, ("", 0))),
            lag=lags[raw[name]] if name in raw else Lag(),
            waiting=reached[name].waiting if name in raw else None,
            gaps=_open_gaps(saved.get(name, {}).get(0)),
            dead_letters=letters.get(name),
            set_aside={
                str(day): set_aside[name, day]
                for day in _current_days(saved.get(name, {}).get(0))
                if (name, day) in set_aside
            },
        )
        for name, source in sources.items()
    ]


def _current_days(checkpoint: Checkpoint | None) -> list[date]:
    """A source's newest trade date, and the one that was last fed."""
    days = list(SourceState.of(checkpoint).days)
    return sorted({max(days), days[-1]}) if days else []


def _open_gaps(checkpoint: Checkpoint | None) -> list[GapReport]:
    """The decoder's state has them ready, where the gap topic would have to be read from its start."""
    days = SourceState.of(checkpoint).days
    return [
        GapReport(day, name, *span)
        for day in sorted(days)[-1:]
        for name, stream in days[day].streams.items()
        for run in stream.runs
        for span in run.missing
    ]


def _processor_lag(bus: Bus, at: datetime) -> Lag:
    lags = _lags(bus, unprocessed(bus), at).values()
    return Lag(sum(lag.offsets for lag in lags), any(lag.overdue for lag in lags))


def _lags(bus: Bus, waiting: Mapping[Partition, range], at: datetime) -> dict[Partition, Lag]:
    fresh = published_since(bus, waiting, to_micros(at - OVERDUE_AFTER))
    return {each: Lag(len(span), len(span) > len(fresh[each])) for each, span in waiting.items()}


def _services() -> dict[str, str | None]:
    monitors = Addresses.read().monitors
    if not monitors:
        return {}
    with ThreadPoolExecutor(len(monitors)) as pool:
        found = dict(zip(monitors, pool.map(health, monitors.values()), strict=True))
    for name, problem in found.items():
        if problem and (refusal := refusal_of(home(), name)):
            found[name] = f"stopped: {refusal}"
    return found if is_up() else {"up": "not running"} | found
