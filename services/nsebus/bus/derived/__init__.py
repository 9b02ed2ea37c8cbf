"""The topics that the processors write."""

from nsebus.base.settings import Settings
from nsebus.bus.derived.internal import JOBS
from nsebus.bus.derived.markets import INSTRUMENTS, LATEST, bars_topic
from nsebus.bus.derived.rollups import RESULTS, SHAREHOLDING
from nsebus.bus.topic import Topic


def derived_topics(settings: Settings) -> list[Topic]:
    internal = [topic for job in JOBS for topic in (job.state, job.progress)]
    return [*map(bars_topic, settings.bars.intervals), INSTRUMENTS, LATEST, SHAREHOLDING, RESULTS, *internal]
