from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.receiver.service import check_receivable, receive
from nsebus.runtime.service import running


def command(source: Annotated[str, typer.Argument(help="The source's name in the settings.")]) -> None:
    """Take one source from NSE to its raw topic, through the spool, until stopped."""
    settings = load_settings()
    check_receivable(source, settings.source(source))
    bus = Bus(settings)
    with running(f"receive-{source}", settings.monitor) as lifecycle:
        receive(bus, source, lifecycle)
