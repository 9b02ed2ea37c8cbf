import signal
import sys
from collections.abc import Callable
from typing import Annotated

import structlog
import typer

from nsebus.base.errors import SetupError
from nsebus.base.service import running
from nsebus.base.settings import load_settings
from nsebus.bus.archive import require_pyarrow
from nsebus.bus.cluster import Bus
from nsebus.cli.options import notice
from nsebus.cli.selecting import parse_trade_date, tell_left_out


def command(
    date: Annotated[
        str | None,
        typer.Option("--date", metavar="YYYY-MM-DD", help="Only this trade date; or today, or yesterday."),
    ] = None,
    partial: Annotated[
        bool, typer.Option("--partial", help="Write the date though part of it may have expired.")
    ] = False,
    daily: Annotated[
        bool, typer.Option("--daily", help="Run as a service: now, and every day at archive.at.")
    ] = False,
) -> None:
    """Write each finished day that is new or has changed to the archive, as Parquet."""
    settings, day = load_settings(), parse_trade_date(date)
    if not settings.archive.location:
        raise SetupError("there is nowhere to archive to; set archive.location to a folder or an S3 URL")
    if (partial and not day) or (daily and day):
        raise SetupError("--partial needs --date, and --daily takes neither; change the options")
    require_pyarrow("the archive")
    from nsebus.bus.archive.store import Store
    from nsebus.transfer.archive.daily import run_daily
    from nsebus.transfer.archive.run import archive
    from nsebus.transfer.archive.topic import Written

    def run(
        progress: Callable[[], None], say: Callable[[str], object], warn: Callable[[str], object]
    ) -> bool:
        store, written, problems = Store(settings.archive), 0, 0
        for each in archive(Bus(settings), store, day, partial=partial, progress=progress):
            if isinstance(each, Written):
                say(f"{each.topic} of {each.day}: " + (f"{each.rows:,} records" if each.rows else "removed"))
                written += 1
            else:
                warn(each.text)
                problems += each.is_problem
        if written or not problems:
            say(f"Changed {written:,} files in {store.name}." if written else f"{store.name} is up to date.")
        return not problems

    if daily:
        log = structlog.get_logger(__name__)
        with running("archive", settings.monitor) as lifecycle:
            run_daily(lambda progress: run(progress, log.info, log.error), settings.archive.at, lifecycle)
        return
    signal.signal(
        signal.SIGTERM, lambda number, _frame: sys.exit(128 + number)
    )  # so that the draft is removed
    is_well = run(lambda: None, print, notice)
    tell_left_out([])
    raise typer.Exit(0 if is_well else 1)
