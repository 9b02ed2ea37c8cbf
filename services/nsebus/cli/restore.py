from typing import Annotated

import typer

from nsebus.archiver.restore import restore
from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.cli.options import notice


def command(
    location: Annotated[
        str | None,
        typer.Option("--from", metavar="LOCATION", help="Another prefix's archive: a folder or an S3 URL."),
    ] = None,
) -> None:
    """Fill a new or emptied cluster from the archive. The decoders and processors must be running."""
    is_whole = restore(Bus(load_settings()), location, lambda line: print(line, flush=True), notice)
    raise typer.Exit(0 if is_whole else 1)
