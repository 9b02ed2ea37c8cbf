"""What `nsebus days` says of each source's trade date, over all of its topics."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date

from nsebus.base.clock import to_date
from nsebus.bus.day_index import SourceDay
from nsebus.bus.notices import GAP
from nsebus.client.records.common import Gap
from nsebus.diagnostics.reconcile.rules import open_gaps
from nsebus.reader.days import DayCatalogue, TopicDays
from nsebus.reader.messages import rows
from nsebus.reader.plan import make_plan
from nsebus.reader.selection import Selection


@dataclass
class DaySummary:
    source: str
    trade_date: date
    whole: bool = True
    in_kafka: bool = True
    """Whether Kafka alone has all of it."""
    in_archive: bool = True
    """Whether the archive alone has."""
    open_gaps: int = 0
    lacks: dict[str, str] = field(default_factory=dict)
    """By topic, why it is not whole."""
    remedy: str | None = None
    digests: dict[str, str] = field(default_factory=dict)
    """By topic, the SHA-256 of its file."""


def summarise_days(
    catalogue: DayCatalogue, wants: Callable[[SourceDay], bool] = lambda _: True, *, verifies: bool = False
) -> list[DaySummary]:
    """In order of date. Without `verifies`, a file is judged by its size."""
    found: dict[SourceDay, DaySummary] = {}
    topics = catalogue.dated_topics()
    for days in topics:
        name = days.topic.name
        for plan in days.plans(wants):
            if (
                verifies
                and plan.file
                and catalogue.store
                and not catalogue.store.is_sound(name, plan.day, plan.file.digest)
            ):
                plan = days.plan(plan.day, is_damaged=True)
            summary = found.setdefault(plan.day, DaySummary(plan.day.source, to_date(plan.day.trade_date)))
            summary.in_kafka &= plan.is_in_kafka
            summary.in_archive &= not (plan.news or plan.outdated or plan.lack)
            if plan.file and plan.file.digest:
                summary.digests[name] = plan.file.digest.sha256
            for incomplete in days.incomplete([plan]):
                summary.whole = False
                summary.lacks[name] = str(incomplete.reason)
                summary.remedy = (
                    incomplete.remedy if name.startswith("raw.") else summary.remedy or incomplete.remedy
                )
    for day, gaps in _gaps(next(days for days in topics if days.topic.name == GAP.name)).items():
        if day in found:
            found[day].open_gaps = len(open_gaps(gaps))
    return [found[day] for day in sorted(found, key=lambda day: day[::-1])]


def _gaps(days: TopicDays) -> dict[SourceDay, list[Gap]]:
    found = defaultdict(list)
    if days.stream:
        plan = make_plan(days.stream, Selection(partial=True), catalogue=days.catalogue)
        for gap in map(Gap._make, rows(plan, Gap._fields, native=True)):
            found[SourceDay(gap.source, gap.trade_date)].append(gap)  # type: ignore[arg-type]
    return found
