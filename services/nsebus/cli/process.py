from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.core.provision import provision
from nsebus.core.stable_offsets import watching_stable_offsets
from nsebus.processors.app import run_processor
from nsebus.runtime.service import running, wait_for_up


def command(
    skip_expired: Annotated[
        bool, typer.Option("--skip-expired", help="Go on even if decoded records that it needs have expired.")
    ] = False,
) -> None:
    """Derive bars, instruments, latest quotes, shareholding and results. Start more to share the work."""
    bus = Bus(load_settings())
    wait_for_up()
    provision(bus)
    with running("process", bus.settings.monitor) as lifecycle, watching_stable_offsets(bus):
        run_processor(bus, lifecycle, skip_expired=skip_expired)
