from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus


def command(
    finish: Annotated[
        bool, typer.Option("--finish", help="Write the missing markers. Stop decoders and processors first.")
    ] = False,
) -> None:
    """List the hanging transactions that hold up subscribers. Exit 1 if any is left."""
    from nsebus.core import hanging

    bus = Bus(load_settings())
    found = hanging.hanging_transactions(bus)
    for each, outcome in found.items():
        place = f"{each.topic} partition {each.partition}"
        print(f"{place:<48} from offset {each.first_offset}, producer {each.producer_id}, outcome {outcome}")
    if not found:
        print("No transaction is hanging.")
        return
    if not finish:
        print("To write their missing markers, run: nsebus transactions --finish")
        raise typer.Exit(1)
    hanging.finish(bus, found)
    print(hanging.summary(found))
