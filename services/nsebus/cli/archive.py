import signal
import sys
from collections.abc import Callable
from typing import Annotated

import structlog
import typer

from nsebus.archiver.daily import run_daily
from nsebus.archiver.outcomes import Written
from nsebus.archiver.run import RunOptions, archive, own_store
from nsebus.base.errors import SetupError
from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.cli.options import notice
from nsebus.cli.selecting import parse_trade_date, tell_left_out
from nsebus.runtime.service import running

Say = Callable[[str], object]


def command(
    date: Annotated[
        str | None,
        typer.Option("--date", metavar="YYYY-MM-DD", help="Only this trade date; or today, or yesterday."),
    ] = None,
    partial: Annotated[
        bool, typer.Option("--partial", help="Write what is left of a date that has partly expired.")
    ] = False,
    daily: Annotated[bool, typer.Option("--daily", help="Run as a service.")] = False,
) -> None:
    """Write each finished day that is new or has changed to the archive, as Parquet."""
    settings = load_settings()
    day = parse_trade_date(date)
    if (partial and not day) or (daily and day):
        raise SetupError("--partial needs --date, and --daily takes neither; change the options")
    location = own_store(settings).name if not daily else ""

    def run(options: RunOptions, say: Say, warn: Say) -> tuple[int, int]:
        """Gives the numbers of files changed and of problems."""
        written = problems = 0
        for each in archive(Bus(settings), options):
            if isinstance(each, Written):
                say(f"{each.topic} of {each.day}: " + (f"{each.rows:,} records" if each.rows else "removed"))
                written += 1
            else:
                warn(each.text)
                problems += each.is_problem
        return written, problems

    if daily:
        log = structlog.get_logger(__name__)

        def is_well(progress: Callable[[], None], is_thorough: bool) -> bool:
            return not run(RunOptions(is_thorough=is_thorough, progress=progress), log.info, log.error)[1]

        with running("archive", settings.monitor) as lifecycle:
            run_daily(is_well, settings.prefix, settings.archive.at, lifecycle)
        return
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))  # so that drafts are removed
    written, problems = run(RunOptions(day, partial), print, notice)
    if written or not problems:
        print(f"Changed {written:,} files in {location}." if written else f"{location} is up to date.")
    tell_left_out([])
    raise typer.Exit(1 if problems else 0)
