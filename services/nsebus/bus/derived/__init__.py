"""The topics that the processors write."""

from nsebus.base.settings import Settings
from nsebus.bus.derived.internal import JOBS
from nsebus.bus.topic import Topic


def derived_topics(settings: Settings) -> list[Topic]:
    tables = [
        Topic(**table._asdict(), partitioned=job.is_market, compacted=True)
        for job in JOBS
        for table in job.tables(settings)
    ]
    return [*tables, *(topic for job in JOBS for topic in (job.state, job.progress))]
