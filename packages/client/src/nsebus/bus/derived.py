"""The topics that the processors write."""

from nsebus.base.settings import Settings
from nsebus.bus.topic import Topic
from nsebus.derived.bar_tables import bar_tables
from nsebus.derived.catalogue import DERIVATIONS, reads_a_market
from nsebus.derived.derivation import OFTEN_COMPACTED

RESTORED = Topic(
    "internal.restored",
    "a decoded topic's name, or the word day",
    partitioned=True,
    days=lambda retention: retention.decoded_days,
)
"""Archived records that `nsebus restore` hands to the markets' lasting derivations."""


def job_topics(name: str, *, is_market: bool) -> list[Topic]:
    """Where a job of the processors keeps its state, and where it says how far it is."""
    return [
        Topic(f"internal.{name}-{part}", key, partitioned=is_market, compacted=True, options=OFTEN_COMPACTED)
        for part, key in (("state", "chunk number"), ("progress", "the word progress"))
    ]


def derived_topics(settings: Settings) -> list[Topic]:
    tables = [(table, True) for table in bar_tables(settings)]
    tables += [(table, reads_a_market(each)) for each in DERIVATIONS for table in each.tables(settings)]
    return [
        *(Topic(**table._asdict(), partitioned=is_market, compacted=True) for table, is_market in tables),
        *job_topics("markets", is_market=True),
        *job_topics("corporate", is_market=False),
        RESTORED,
    ]
