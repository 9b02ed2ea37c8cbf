"""Days to load, and ways to archive and read them."""

from datetime import timedelta
from pathlib import Path

from nsebus.archiver.outcomes import Written
from nsebus.archiver.run import RunOptions, archive
from nsebus.client import history, subscribe
from nsebus.diagnostics.days import summarise_days
from nsebus.reader.days import DayCatalogue
from nsebus.simulator.days.fo import fo_day
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_flushed
from tests.processors.support import raws_of
from tests.support.records import DAY, expire

DAYS = [DAY + timedelta(n) for n in range(4)]
FO = [list(raws_of(fo_day(day, contracts=8, quotes=120, minutes=4))) for day in DAYS]
EXPIRING = "raw.fo", "fo.quote", "fo.contract", "fo.open-interest", "fo.eod", "bars.1m"
TABLES = "latest", "latest-open-interest", "instruments", "shareholding", "results", "bars.1d"
FIXTURES = Path(__file__).parents[1] / "fixtures"


def run(bus, **options):
    """The rows written, by topic and day of the month; and the problems."""
    outcomes = list(archive(bus, RunOptions(**options)))
    written = {
        (each.topic, int(str(each.day)[-2:])): each.rows for each in outcomes if isinstance(each, Written)
    }
    return written, [each.text for each in outcomes if not isinstance(each, Written) and each.is_problem]


def load(bus, raws, source="fo"):
    wait_until_flushed(bus, source, ingest(bus, source, raws[0].receipt.feed, raws).stop)


def drop(bus, topics=EXPIRING):
    for topic in topics:
        expire(bus, topic, -1)


def table(bus, topic, **options):
    """Without the fields that tell one load from another."""
    found = history(topic, settings=bus.settings, exact=True, **options)
    return found.drop_columns(
        list({"version", "raw_offset", "late", "gaps"} & set(found.column_names))
    ).to_pylist()


def subscribed(bus, topic, **options):
    with subscribe(topic, settings=bus.settings, **{"end": "end"} | options) as records:
        return list(records)


def wholeness(bus):
    return [
        (day.trade_date.day, day.whole, day.in_kafka, day.in_archive)
        for day in summarise_days(DayCatalogue.of(bus))
    ]


def services(nsebus, bus):
    return nsebus.start("decode", bus=bus), nsebus.start("process", bus=bus)
