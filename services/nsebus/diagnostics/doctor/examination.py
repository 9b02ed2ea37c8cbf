"""The checks of this machine and its sources. All run side by side, since one may wait out a timeout."""

import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from functools import partial
from pathlib import Path

from rich.filesize import decimal

from nsebus.base.calendar import CHECKED_THROUGH, UNKNOWN_HOURS, is_fixed_closure
from nsebus.base.clock import now, trade_date_at
from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, Source
from nsebus.base.settings.root import Calendar, home
from nsebus.diagnostics.doctor.cluster import examine_cluster
from nsebus.diagnostics.doctor.findings import Check, ConcernError, Finding, run_check
from nsebus.feeds import corporate_v2
from nsebus.receiver.probe import probes

_AHEAD = timedelta(days=31)
_FEWEST_FESTIVALS = 7
"""Each year from 2023 to 2026 had more closures than this whose dates move."""
_TOO_LITTLE = 100_000_000
_LITTLE = 5_000_000_000


def check_calendar(calendar: Calendar, today: date) -> str:
    last = today + _AHEAD
    for year in range(max(today.year, CHECKED_THROUGH + 1), last.year + 1):
        festivals = [day for day in calendar.holidays if day.year == year and not is_fixed_closure(day)]
        if len(festivals) < _FEWEST_FESTIVALS:
            raise ConcernError(
                f"only {len(festivals)} of {year}'s festival holidays are known, so the rest will raise "
                "silence alarms; copy NSE's whole list to calendar.holidays"
            )
    for day in sorted(UNKNOWN_HOURS - {session.date for session in calendar.sessions}):
        if today <= day <= last:
            raise ConcernError(
                f"the hours of the session on {day} are not known; add it to calendar.sessions"
            )
    return f"it covers the days to {last}"


def check_disk(folder: Path, setting: str) -> str:
    """`setting` is what moves it. A folder that is not made yet is judged by the one that will hold it."""
    existing = next(each for each in (folder, *folder.parents) if each.exists())
    try:
        with tempfile.TemporaryFile(dir=existing, buffering=0) as trial:
            trial.write(b"\0")
    except OSError as error:
        raise SetupError(
            f"cannot write in {existing} ({error.strerror}); correct that, or change {setting}"
        ) from None
    return judge_room(folder, shutil.disk_usage(existing).free, setting)


def judge_room(folder: Path, free: int, setting: str) -> str:
    if free < _LITTLE:
        kind = SetupError if free < _TOO_LITTLE else ConcernError
        raise kind(f"{folder} has only {decimal(free)} free; make room, or change {setting}")
    return f"{folder} has {decimal(free)} free"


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
        if source.attachments and source.attachments.folder:
            kept_in = source.attachments.folder
            yield "disk", partial(check_disk, kept_in.expanduser(), f"sources.{name}.attachments.folder")
    yield "calendar", partial(check_calendar, settings.calendar, trade_date_at(now()))
    yield "disk", partial(check_disk, home(), "NSEBUS_HOME")
    spool = settings.spool.folder
    if spool:
        yield "disk", partial(check_disk, spool.expanduser(), "spool.folder")


def _check_codes(name: str, source: Source) -> str:
    unnamed = [message for message in corporate_v2.names_sharing_a_size() if message not in source.codes]
    if unnamed:
        raise ConcernError(
            f"sources.{name}.codes has no number for {', '.join(unnamed)}, which become dead letters; "
            "find them with nsebus inspect --summary"
        )
    return "every message is known by its code or its length"
