from typing import Annotated

import typer

from nsebus.base.addresses import Addresses
from nsebus.base.logs import configure_logs
from nsebus.base.settings import load_settings
from nsebus.base.settings.root import home
from nsebus.localstack.stack import run_stack, start_detached


def command(
    detach: Annotated[
        bool, typer.Option("--detach", "-d", help="Return when ready, and keep running.")
    ] = False,
    decoders: Annotated[int, typer.Option(min=0, help="How many decoders to run.")] = 1,
    processors: Annotated[int, typer.Option(min=0, help="How many processors to run.")] = 1,
) -> None:
    """Run Kafka (unless one is configured), the schema server, and every service, supervised."""
    settings = load_settings()
    if detach:
        _show(start_detached(["--decoders", str(decoders), "--processors", str(processors)]))
    else:
        configure_logs("up")
        run_stack(settings, decoders, processors, _show)


def _show(addresses: Addresses) -> None:
    lines = {
        "Kafka": addresses.kafka,
        "Schemas": addresses.registry,
        "Services": ", ".join(addresses.monitors),
        "Logs": home() / "logs",
    }
    print(*(f"{label:<9} {value}" for label, value in lines.items()), sep="\n", flush=True)
