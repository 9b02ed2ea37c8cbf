"""The topics that the processors write."""

from nsebus.base.settings import Settings
from nsebus.bus.topic import Topic


def derived_topics(settings: Settings) -> list[Topic]:
    return []
