"""Every check, run side by side, since one that fails may first wait out a timeout."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from nsebus.base.clock import now, trade_date_at
from nsebus.base.settings import Settings, Source
from nsebus.base.settings.root import home
from nsebus.diagnostics.doctor.calendar import check_calendar
from nsebus.diagnostics.doctor.cluster import examine_cluster
from nsebus.diagnostics.doctor.disk import check_disk
from nsebus.diagnostics.doctor.findings import Check, ConcernError, Finding, run_check
from nsebus.feeds import corporate_v2
from nsebus.receiver.probe import probes


def examine(settings: Settings) -> list[Finding]:
    with ThreadPoolExecutor(max_workers=32) as pool:
        cluster = pool.submit(examine_cluster, settings)
        others = [pool.submit(run_check, *check) for check in _local_checks(settings)]
        # A fault that a source's addresses share, such as a missing key, is told once.
        return list(dict.fromkeys([*cluster.result(), *(each.result() for each in others)]))


def _local_checks(settings: Settings) -> Iterator[tuple[str, Check]]:
    if not settings.sources:
        yield "sources", lambda: "none is set, so data comes only by nsebus ingest"
    for name, source in settings.sources.items():
        if source.has_receiver:
            yield from ((name, probe) for probe in probes(settings, name))
        else:
            yield name, lambda: "it has no address or folder, so data comes only by nsebus ingest"
        if source.spec.names_its_codes:
            yield name, partial(_check_codes, name, source)
        if source.attachments and (kept_in := source.attachments.folder):
            yield "disk", partial(check_disk, kept_in.expanduser(), f"sources.{name}.attachments.folder")
    yield "calendar", partial(check_calendar, settings.calendar, trade_date_at(now()))
    yield "disk", partial(check_disk, home(), "NSEBUS_HOME")
    if spool := settings.spool.folder:
        yield "disk", partial(check_disk, spool.expanduser(), "spool.folder")


def _check_codes(name: str, source: Source) -> str:
    if unnamed := [message for message in corporate_v2.names_sharing_a_size() if message not in source.codes]:
        raise ConcernError(
            f"sources.{name}.codes has no number for {', '.join(unnamed)}, which become dead letters; "
            "find them with nsebus inspect --summary"
        )
    return "every message is known by its code or its length"
