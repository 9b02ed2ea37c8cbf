"""Which days Kafka will soon drop though they are not in the archive."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from itertools import islice

from nsebus.base.clock import DAY
from nsebus.base.errors import SetupError
from nsebus.bus.archive import require_pyarrow
from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import kept_ranges, published_since, read_ranges, topic_ids
from nsebus.bus.records import records_of

WARNING_DAYS = 3
"""So that a Friday's status speaks of Monday. It is half the retention at most."""


def archive_problems(bus: Bus, now: int) -> list[str]:
    """Each is a cause and its remedy. There are none unless a location is set."""
    if not bus.settings.archive.location:
        return []
    topics = defaultdict(list)
    try:
        require_pyarrow("the archive")
        for topic, source, day in _at_risk(bus, now):
            topics[source, day].append(topic)
    except SetupError as error:
        return [str(error)]
    return [
        f"{source}: {day} is not archived, and Kafka will soon drop it from {names[0]}"
        + f" and {len(names) - 1} more topics" * (len(names) > 1)
        + "; run nsebus archive"
        for (source, day), names in sorted(topics.items())
    ]


def _at_risk(bus: Bus, now: int) -> Iterator[tuple[str, str, date]]:
    """Of each topic, the source and trade date of its oldest record that is not archived, if that is old."""
    from nsebus.bus.archive.columns import is_archived
    from nsebus.bus.archive.store import Store

    store, counts, by_days = Store(bus.settings.archive), bus.partition_counts(), defaultdict(list)
    store.read_label()  # so that an archive that cannot be reached is named at once
    for topic in catalogue(bus.settings).values():
        if topic.days and is_archived(topic) and topic.name in counts:
            by_days[topic.days(bus.settings.kafka.retention)].append(topic)
    for days, topics in by_days.items():
        kept = kept_ranges(
            bus, [(bus.topic(each.name), n) for each in topics for n in range(counts[each.name])]
        )
        kept = {at: span for at, span in kept.items() if span}
        young = published_since(bus, kept, now - int((days - min(WARNING_DAYS, days / 2)) * DAY))
        old = {
            at: range(span.start, young[at].start)
            for at, span in kept.items()
            if young[at].start > span.start
        }
        topics = [each for each in topics if any(name == bus.topic(each.name) for name, _ in old)]
        ids = topic_ids(bus, [each.name for each in topics])
        for topic in topics:
            done = store.read_checkpoint(topic.name).offsets_in(ids.get(topic.name, ""))
            own = {at: span for at, span in old.items() if at[0] == bus.topic(topic.name)}
            waiting = {at: range(max(span.start, done.get(at[1], 0)), span.stop) for at, span in own.items()}
            messages = (message for message in read_ranges(bus, waiting) if message.value() is not None)
            for _, record in islice(records_of(bus, topic, messages), 1):
                yield topic.name, record["source"], record["trade_date"]
