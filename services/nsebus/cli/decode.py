from typing import Annotated

import typer

from nsebus.base.service import running
from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.provision import provision
from nsebus.bus.stable_offsets import watching_stable_offsets
from nsebus.decoder.consumer import Skipping
from nsebus.decoder.worker import DecoderWorker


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
    provision(bus)
    with running("decode", bus.settings.monitor) as lifecycle, watching_stable_offsets(bus):
        DecoderWorker(bus, lifecycle, Skipping(skip_expired, skip_newer)).run()
