import os
from typing import Annotated

import typer

from nsebus.base.errors import SetupError
from nsebus.base.settings import load_settings
from nsebus.base.settings.loading import settings_file
from nsebus.base.settings.root import home
from nsebus.localstack.control import Request, SupervisorReply
from nsebus.localstack.options import GATEWAY_PORT, UpOptions
from nsebus.localstack.stack import apply_detached, run_stack
from nsebus.runtime.logs import configure_logs


def _port(whose: str, usual: int) -> object:
    return typer.Option(
        min=1, max=65535, metavar="PORT", help=f"{whose} port. Default: {usual}, if it is free."
    )


def command(
    detach: Annotated[
        bool,
        typer.Option(
            "--detach", "-d", help="Return when ready. If it is already up, apply what has changed."
        ),
    ] = False,
    decoders: Annotated[int | None, typer.Option(min=0, help="How many decoders to run. Default: 1.")] = None,
    processors: Annotated[
        int | None, typer.Option(min=0, help="How many processors to run. Default: 1.")
    ] = None,
    kafka_port: Annotated[int | None, _port("The local broker's", 9092)] = None,
    controller_port: Annotated[int | None, _port("Its controller's", 9093)] = None,
    registry_port: Annotated[int | None, _port("The schema server's", 8081)] = None,
    gateway: Annotated[
        bool | None, typer.Option(help="Whether to run the gateway. Default: if its extra is installed.")
    ] = None,
    gateway_port: Annotated[int | None, _port("The gateway's", GATEWAY_PORT)] = None,
    await_request: Annotated[
        bool, typer.Option("--await-request", hidden=True, help="Be the supervisor of --detach.")
    ] = False,
) -> None:
    """Run Kafka (unless one is configured), the schema server, and every service, supervised."""
    if await_request:
        configure_logs("up")
        run_stack(None, lambda _: None)
        return
    request = Request(
        settings=load_settings().model_dump(mode="json", exclude_defaults=True),
        file=settings_file(),
        options=UpOptions(
            decoders=decoders,
            processors=processors,
            kafka_port=kafka_port,
            controller_port=controller_port,
            registry_port=registry_port,
            gateway=gateway,
            gateway_port=gateway_port,
        ),
        environment=dict(os.environ),
    )
    if not detach:
        configure_logs("up")
        run_stack(request, _show)
        return
    reply = apply_detached(request)
    _show(reply)
    if reply.problems:
        fate = "The rest keeps running, until nsebus down" if reply.addresses else "Nothing was changed"
        raise SetupError(". ".join([*reply.problems, fate]))


def _show(reply: SupervisorReply) -> None:
    if addresses := reply.addresses:
        lines = {
            "Kafka": addresses.kafka,
            "Schemas": addresses.registry,
            "Gateway": addresses.gateway,
            "Services": ", ".join(addresses.monitors),
            "Restarted": ", ".join(reply.restarted),
            "Stopped": ", ".join(reply.stopped),
            "Logs": home() / "logs",
        }
        print(*(f"{label:<9} {value}" for label, value in lines.items() if value), sep="\n", flush=True)
