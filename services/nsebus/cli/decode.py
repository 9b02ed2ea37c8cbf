from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.core.provision import provision
from nsebus.core.stable_offsets import watching_stable_offsets
from nsebus.decoder.consumer import Skipping
from nsebus.decoder.worker import DecoderWorker
from nsebus.runtime.service import running, wait_for_up


def command(
    skip_expired: Annotated[
        bool,
        typer.Option("--skip-expired", help="Go on even if raw records expired before they were decoded."),
    ] = False,
    skip_newer: Annotated[
        bool, typer.Option("--skip-newer", help="Make dead letters of raw records that claim a newer format.")
    ] = False,
) -> None:
    """Run one decoder. Start more, up to `partitions`, to share the work."""
    bus = Bus(load_settings())
    wait_for_up()
    provision(bus)
    with running("decode", bus.settings.monitor) as lifecycle, watching_stable_offsets(bus):
        DecoderWorker(bus, lifecycle, Skipping(skip_expired, skip_newer)).run()
