"""What is wrong with the archive: a failed run, a cluster to restore, or a day that will soon be lost."""

from collections import defaultdict
from collections.abc import Iterator

from nsebus.base.clock import DAY, to_date, to_datetime
from nsebus.base.errors import SetupError
from nsebus.base.settings.root import NO_ARCHIVE
from nsebus.bus.catalogue import catalogue, is_table
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import ARCHIVE_NOTE, SourceDay
from nsebus.bus.reading import published_since
from nsebus.reader.days import DayCatalogue

WARNING_DAYS = 3
"""So that a Friday's status speaks of Monday. It is half the retention at most."""


def archive_problems(bus: Bus, now: int) -> list[str]:
    """Each is a cause and its remedy."""
    if bus.settings.archive.location == NO_ARCHIVE:
        return []
    try:
        days = DayCatalogue.of(bus)
        return [*_of_last_run(days), *_of_cluster(bus, days), *_at_risk(bus, days, now)]
    except SetupError as error:
        return [f"the archive cannot be read: {error}"]


def _of_last_run(days: DayCatalogue) -> Iterator[str]:
    match days.index.note(ARCHIVE_NOTE) if days.index else None:
        case {"at": int(at), "problems": [str(first), *others]}:
            more = f" (and {len(others)} more)" * bool(others)
            yield f"the archive failed at {to_datetime(at):%Y-%m-%d %H:%M}{more}: {first}"


def _of_cluster(bus: Bus, days: DayCatalogue) -> Iterator[str]:
    lost = days.unrestored([name for name, topic in catalogue(bus.settings).items() if is_table(topic)])
    if lost:
        yield f"Kafka has less than the archive: it has lost {', '.join(lost)}; run nsebus restore"


def _at_risk(bus: Bus, catalogue_of_days: DayCatalogue, now: int) -> Iterator[str]:
    at_risk: defaultdict[SourceDay, list[str]] = defaultdict(list)
    expiring = [
        days for days in catalogue_of_days.dated_topics(surveys=False) if days.stream and days.topic.days
    ]
    for retention in {days.topic.days(bus.settings.kafka.retention) for days in expiring if days.topic.days}:
        topics = [
            d for d in expiring if d.topic.days and d.topic.days(bus.settings.kafka.retention) == retention
        ]
        kept = {
            (bus.topic(d.topic.name), n): span for d in topics for n, span in d.kafka.kept.items() if span
        }
        young = published_since(bus, kept, now - int((retention - min(WARNING_DAYS, retention / 2)) * DAY))
        for days in topics:
            name = days.topic.name
            old = {n: young[topic, n].start for topic, n in kept if topic == bus.topic(name)}
            is_any_old = any(stop > days.kafka.kept[number].start for number, stop in old.items())
            for plan in days.plans() if is_any_old else ():
                left = days.kafka.remainder(plan.news)
                record = days.record(plan.day)
                is_pruned = record and record.why_missing == "pruned"
                if not (plan.lack or is_pruned) and any(
                    span.start < old.get(n, 0) for n, span in left.items()
                ):
                    at_risk[plan.day].append(name)
    for day, names in sorted(at_risk.items()):
        yield (
            f"{day.source}: {to_date(day.trade_date)} is not archived, "
            f"and Kafka will soon drop it from {min(names)}"
            + f" and {len(names) - 1} more topics" * (len(names) > 1)
            + "; run nsebus archive"
        )
